"""The page, and the routes that only it uses.

Those under /v1 need the API key. Verifying a report needs none, so it lies outside, does little
work and has a queue of its own.
"""

import asyncio
import base64
import hashlib
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import cache, partial
from importlib.resources import files
from string import Template
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, JSONResponse, Response

from wepa_serve.access.gate import Caller
from wepa_serve.reports import coverage, signing, wording
from wepa_serve.service import exchange, uploads
from wepa_serve.service.calls import Question
from wepa_serve.service.exchange import caller_of, respond, service_of
from wepa_serve.service.protocol import MAX_BODY_BYTES, MAX_TOKENS, Body, DetectRequest, Refusal
from wepa_vllm import __version__
from wepa_vllm.internal import Chat

router = APIRouter(include_in_schema=False)

_SCRIPTS = (
    *("state.js", "words.js", "server.js", "checking.js", "verifying.js", "saving.js"),
    *("draw-table.js", "draw-result.js", "draw.js", "events.js"),
)
_open_calls = asyncio.Semaphore(32)


@cache
def _page(signs: bool) -> tuple[str, str]:
    """The page in one piece, and a policy that lets nothing run but its own script."""
    html, style, *scripts = (
        files(__package__).joinpath("page", name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", *_SCRIPTS)
    )
    script = "\n".join(scripts)
    html = Template(html).substitute(
        style=style,
        script=script,
        version=__version__,
        signs=str(signs).lower(),
        max_tokens=MAX_TOKENS,
        max_bytes=uploads.MAX_BYTES,
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return html, (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'"
    )


@router.get("/watermark")
async def page(request: Request) -> HTMLResponse:
    html, policy = _page(service_of(request).settings.signer is not None)
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})


@router.post("/v1/watermark/page/terms")
async def terms(request: Request) -> dict[str, bool]:
    """What this caller can ask for. It costs nothing of a verifier's rate."""
    return {"verdict_only": service_of(request).gives_only_verdicts(caller_of(request))}


def _with_receipts(found: bytes, signer: signing.Signer | None) -> bytes:
    """Put a receipt in place of what the reader said of each text's place in its file."""
    texts = json.loads(found)["texts"]
    for each in texts:
        place = each.pop("place", None)
        each["receipt"] = signer.receipt(place) if signer and place else None
    return json.dumps({"texts": texts}).encode()


@router.post("/v1/watermark/page/read")
async def read_upload(request: Request) -> Response:
    """Give the page the texts in a file."""
    query = request.query_params

    async def texts(body: bytes, caller: Caller | None) -> bytes:
        if caller:
            caller.charge(1 + len(body) // 2**20)
        name = "file" + query.get("suffix", "")
        found = await uploads.texts_of(body, name, query.get("field", ""), query.get("group", ""))
        return await asyncio.to_thread(_with_receipts, found, service_of(request).settings.signer)

    return await respond(request, uploads.MAX_BYTES, texts)


class _Text(Body):
    text: str
    question: str = ""
    receipt: str | None = None


class _Check(Body):
    texts: list[_Text]
    alpha: float
    pool: bool = False


def _question(signer: signing.Signer | None, body: bytes) -> Question:
    asked = _Check.parse(body)
    texts = [each.text for each in asked.texts]
    request = {"input": texts, "alpha": asked.alpha, "pool": asked.pool}
    places = {}
    prompts = {}
    for index, each in enumerate(asked.texts):
        if signer and each.receipt and (place := signer.place_by(each.receipt, each.text)):
            places[index] = place
        if each.question:
            prompts[index] = Chat.of(each.question)
    parsed = DetectRequest.parse(json.dumps(request).encode())
    return Question(parsed, prompts, places, uploads.MAX_TEXTS)


@router.post("/v1/watermark/page/check")
async def check(request: Request) -> Response:
    """As the detection route, but each text may have a question and a receipt of its own."""
    service = service_of(request)
    parse = partial(_question, service.settings.signer)
    return await respond(request, 2 * MAX_BODY_BYTES, partial(service.answer, parse=parse))


async def _openly(work: Callable[[], Awaitable[dict[str, Any]]]) -> Response:
    try:
        if _open_calls.locked():
            raise Refusal(429, "queue_full", "too many reports are being verified")
        async with _open_calls:
            return JSONResponse(await work())
    except Refusal as refusal:
        return exchange.refuse(refusal)


@router.post("/watermark/digest")
async def digest(request: Request) -> Response:
    """Hash a text or a file, since browsers offer SHA-256 only on HTTPS and localhost."""

    async def hashed() -> dict[str, Any]:
        sha256 = hashlib.sha256()
        async for chunk in exchange.chunks(request, uploads.MAX_BYTES):
            sha256.update(chunk)
        return {"sha256": sha256.hexdigest()}

    return await _openly(hashed)


class _Source(Body):
    name: str
    sha256: str
    text: str | None  # if it is a small file of plain text, or was pasted

    def as_source(self) -> coverage.Source:
        parts = [] if self.text is None else [coverage.Part("", self.text)]
        return coverage.Source(self.name, self.sha256, lambda: parts)


class _Verification(Body):
    report: str
    sources: list[_Source]


def _verdict(body: bytes, signer: signing.Signer | None) -> dict[str, Any]:
    asked = _Verification.parse(body)
    try:
        report = signing.report_in(asked.report.encode())
        claims = signing.verified(report, signer.public_keys if signer else [])
    except signing.BadReport as error:
        return {"problem": str(error)}
    covered = coverage.of(claims["input"], [each.as_source() for each in asked.sources])
    said = asdict(wording.statement(claims, covered)) if covered else None
    return {"claims": claims, "statement": said}


@router.post("/watermark/verify")
async def verify_report(request: Request) -> Response:
    """Check a report under this server's present and earlier signing keys."""

    async def verified() -> dict[str, Any]:
        body = await exchange.body_of(request, MAX_BODY_BYTES)
        return await asyncio.to_thread(_verdict, body, service_of(request).settings.signer)

    return await _openly(verified)
