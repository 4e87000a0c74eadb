"""The routes that both servers have. They find their service in `app.state.wepa`."""

import base64
import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, JSONResponse, Response
from starlette.requests import ClientDisconnect

from wepa_serve.protocol import MAX_BODY_BYTES, DetectError, DetectRequest, DetectResponse, Refusal

router = APIRouter(tags=["watermark"])

_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": DetectError, "description": description}
    for status, description in {
        400: "Malformed, or over a limit",
        404: "Unknown model",
        413: "Body too large",
        429: "The queue is full",
    }.items()
}
# The body is parsed off the event loop, so FastAPI is told its schema by hand.
_BODY = {
    "required": True,
    "content": {"application/json": {"schema": DetectRequest.model_json_schema()}},
}


def refuse(refusal: Refusal) -> JSONResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(refusal.status)
    return JSONResponse(refusal.body(), refusal.status, headers)


async def _body(request: Request) -> bytes:
    too_large = Refusal(413, "too_large", f"the request body is over {MAX_BODY_BYTES} bytes")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise too_large
    except ClientDisconnect:
        raise Refusal(400, "invalid_request", "the request body was cut short") from None
    return bytes(body).removeprefix(b"\xef\xbb\xbf")


@router.post(
    "/v1/watermark/detect",
    response_model=DetectResponse,
    responses=_REFUSALS,
    openapi_extra={"requestBody": _BODY},
)
async def detect_watermark(request: Request) -> Response:
    """Test texts for the watermark of any of this server's keys."""
    service = request.app.state.wepa
    try:
        service.check_room()
        answer = await service.answer(await _body(request))
    except Refusal as refusal:
        service.metrics.refusals.labels(refusal.reason).inc()
        return refuse(refusal)
    return Response(answer.model_dump_json(), media_type="application/json")


@cache
def _page() -> tuple[str, str]:
    """The page, and a policy that lets nothing run but its own script."""
    html = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    (script,) = re.findall(r"<script>(.*?)</script>", html, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return html, (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'"
    )


@router.get("/watermark", include_in_schema=False)
async def page() -> HTMLResponse:
    html, policy = _page()
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})
