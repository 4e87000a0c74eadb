"""The documented routes that both servers have. They find their service in `app.state.wepa`."""

from typing import Any

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from fastapi.security import HTTPBearer

from wepa_serve.service import page_routes
from wepa_serve.service.exchange import respond, service_of
from wepa_serve.service.protocol import (
    MAX_BODY_BYTES,
    DetectError,
    DetectRequest,
    DetectResponse,
    Unauthorized,
)

router = APIRouter(tags=["watermark"])
router.include_router(page_routes.router)

_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {
        "model": DetectError | Unauthorized if status == 401 else DetectError,
        "description": description,
    }
    for status, description in {
        400: "Malformed, or over a limit",
        401: "The token is missing, wrong, revoked or expired",
        403: "A verifier may test none of the keys",
        404: "Unknown model",
        408: "The body came too slowly",
        413: "Body too large",
        429: "The queue is full, or a verifier is over its rate",
        503: "The server is shutting down",
    }.items()
}
# The body is parsed off the event loop, so FastAPI is told its schema by hand.
_BODY = {
    "required": True,
    "content": {"application/json": {"schema": DetectRequest.model_json_schema()}},
}
# This only describes the token. Each server checks it in its own way.
_TOKEN = HTTPBearer(
    scheme_name="token",
    description="The server's API key or a verifier's token, if the server has any.",
    auto_error=False,
)


@router.post(
    "/v1/watermark/detect",
    response_model=DetectResponse,
    responses=_REFUSALS,
    dependencies=[Depends(_TOKEN)],
    openapi_extra={"requestBody": _BODY},
)
async def detect_watermark(request: Request) -> Response:
    """Test texts for the watermark of any of this server's keys."""
    return await respond(request, MAX_BODY_BYTES, service_of(request).answer)


@router.get("/.well-known/jwks.json")
async def signing_keys(request: Request) -> dict[str, list[dict[str, str]]]:
    """The public keys of this server's reports: the present one, then the earlier ones."""
    signer = service_of(request).settings.signer
    return {"keys": signer.jwks() if signer else []}
