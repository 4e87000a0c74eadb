"""The routes that both servers have. They find their service in `app.state.wepa`."""

import asyncio
import base64
import codecs
import contextlib
import hashlib
import json
from collections.abc import Awaitable, Callable
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, JSONResponse, Response
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from wepa_serve.access.gate import Caller
from wepa_serve.reports import signing
from wepa_serve.service import uploads
from wepa_serve.service.protocol import (
    MAX_BODY_BYTES,
    DetectError,
    DetectRequest,
    DetectResponse,
    Refusal,
)
from wepa_vllm import __version__

router = APIRouter(tags=["watermark"])

_CLIENT_GONE = 499  # for the access log
_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": DetectError, "description": description}
    for status, description in {
        400: "Malformed, or over a limit",
        403: "A verifier may test none of the keys",
        404: "Unknown model",
        413: "Body too large",
        429: "The queue is full, or a verifier is over its rate",
    }.items()
}
# The body is parsed off the event loop, so FastAPI is told its schema by hand.
_BODY = {
    "required": True,
    "content": {"application/json": {"schema": DetectRequest.model_json_schema()}},
}


def refuse(refusal: Refusal) -> JSONResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": str(refusal.wait)}}
    return JSONResponse(refusal.body(), refusal.status, headers.get(refusal.status))


def _caller(request: Request) -> Caller | None:
    return getattr(request.state, "wepa_caller", None)


async def _body(request: Request, limit: int) -> bytes:
    too_large = Refusal(413, "too_large", f"the request body is over {limit} bytes")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        raise Refusal(400, "invalid_request", "the request body was cut short") from None
    return bytes(body)


async def _respond(
    request: Request, limit: int, work: Callable[[bytes], Awaitable[bytes]]
) -> Response:
    """Answer with the JSON that `work` makes of the body, or cancel it if the client hangs up."""
    service = request.app.state.wepa
    caller = _caller(request)
    tasks = []

    async def hang_up() -> bytes:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        return b""

    async def in_turn(body: bytes) -> bytes:
        async with caller.turn() if caller else contextlib.nullcontext():
            return await work(body)

    try:
        service.check_queue(caller)
        body = await _body(request, limit)
        tasks = [asyncio.ensure_future(each) for each in (in_turn(body), hang_up())]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        if not tasks[0].done():
            return Response(status_code=_CLIENT_GONE)
        return Response(tasks[0].result(), media_type="application/json")
    except Refusal as refusal:
        service.metrics.refusals.labels(refusal.reason).inc()
        return refuse(refusal)
    finally:
        for task in tasks:
            task.cancel()


@router.post(
    "/v1/watermark/detect",
    response_model=DetectResponse,
    responses=_REFUSALS,
    openapi_extra={"requestBody": _BODY},
)
async def detect_watermark(request: Request) -> Response:
    """Test texts for the watermark of any of this server's keys."""

    async def answer(body: bytes) -> bytes:
        found: DetectResponse = await request.app.state.wepa.answer(
            body.removeprefix(codecs.BOM_UTF8), _caller(request)
        )
        return found.model_dump_json().encode()

    return await _respond(request, MAX_BODY_BYTES, answer)


@router.post("/v1/watermark/page/read", include_in_schema=False)
async def read_upload(request: Request) -> Response:
    """Give the page the texts in a file. It is under /v1, so that vLLM's API key guards it."""

    async def texts(body: bytes) -> bytes:
        with request.app.state.wepa.in_queue(_caller(request)):
            query = request.query_params
            return await uploads.texts_of(
                body, "file" + query.get("suffix", ""), query.get("field", "")
            )

    return await _respond(request, uploads.MAX_BYTES, texts)


@cache
def _page(verdict_only: bool, signs: bool) -> tuple[str, str]:
    """The page in one piece, and a policy that lets nothing run but its own script."""
    html, style, *scripts = (
        files(__package__).joinpath("page", name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "page.js", "files.js", "reports.js", "events.js")
    )
    script = "\n".join(scripts)
    parts = {"style": style, "script": script, "version": __version__}
    html = Template(html).substitute(
        parts, verdict_only=str(verdict_only).lower(), signs=str(signs).lower()
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return html, (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'"
    )


@router.post("/v1/watermark/page/digest", include_in_schema=False)
async def digest_text(request: Request) -> Response:
    """Hash a text for the page, since browsers offer SHA-256 only on HTTPS and localhost."""

    async def digest(body: bytes) -> bytes:
        return json.dumps({"sha256": hashlib.sha256(body).hexdigest()}).encode()

    return await _respond(request, uploads.MAX_BYTES, digest)


class _Verification(BaseModel):
    report: str
    hashes: list[str]  # of the text, and of any files that it may have come from


@router.post("/v1/watermark/page/verify", include_in_schema=False)
async def verify_report(request: Request) -> Response:
    """Check a report for the page, under this server's present and earlier signing keys."""
    signer = request.app.state.wepa.settings.signer

    async def verify(body: bytes) -> bytes:
        try:
            asked = _Verification.model_validate_json(body)
            claims = signing.verified(asked.report, signer.public_keys if signer else [])
        except ValidationError:
            raise Refusal(400, "invalid_request", "send `report` and `hashes`") from None
        except signing.BadReport as error:
            return json.dumps({"problem": str(error)}).encode()
        if not any(signing.covers(claims, each) for each in asked.hashes):
            return json.dumps(
                {"problem": "its signature is good, but it is about another text"}
            ).encode()
        return json.dumps({"claims": claims}).encode()

    return await _respond(request, MAX_BODY_BYTES, verify)


@router.get("/.well-known/jwks.json")
async def signing_keys(request: Request) -> dict[str, list[dict[str, str]]]:
    """The public keys of this server's reports: the present one, then the earlier ones."""
    signer = request.app.state.wepa.settings.signer
    return {"keys": signer.jwks() if signer else []}


@router.get("/watermark", include_in_schema=False)
async def page(request: Request) -> HTMLResponse:
    settings = request.app.state.wepa.settings
    html, policy = _page(settings.verdict_only, settings.signer is not None)
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})
