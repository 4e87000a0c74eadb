"""The page, and the routes that only it uses.

Those under /v1 need the API key. Verifying a report needs none, so it lies outside, and has
queues of its own.
"""

import asyncio
import base64
import hashlib
import json
from collections.abc import Awaitable, Callable
from functools import cache, partial
from importlib.resources import files
from string import Template

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, Response

from wepa_serve.access.gate import Caller
from wepa_serve.bulk.roster import Plan
from wepa_serve.reports.signing import Signer
from wepa_serve.service import exchange, receipts, uploads, verifying
from wepa_serve.service.calls import Question
from wepa_serve.service.exchange import caller_of, respond, service_of
from wepa_serve.service.protocol import MAX_BODY_BYTES, MAX_TOKENS, Body, DetectRequest, Refusal
from wepa_vllm import __version__
from wepa_vllm.internal import Chat

router = APIRouter(include_in_schema=False)

_SCRIPTS = (
    *("state.js", "words.js", "server.js", "files.js"),
    *("checking.js", "pooling.js", "verifying.js", "saving.js"),
    *("draw-table.js", "draw-result.js", "draw-verification.js", "draw.js", "events.js"),
)
_MAX_CHECK_BYTES = 4 * MAX_BODY_BYTES  # a pool's texts, with their receipts
_MAX_VERIFY_BYTES = uploads.MAX_BYTES * 4 // 3 + MAX_BODY_BYTES  # files travel as base64
_open_calls = asyncio.Semaphore(32)
_large_open_calls = asyncio.Semaphore(2)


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


def _with_receipts(found: bytes, signer: Signer | None) -> bytes:
    """Put a receipt in place of what the reader stated of the file, and of each text."""
    answer = json.loads(found)
    for each in (answer, *answer["texts"]):
        each["receipt"] = each.get("receipt") and receipts.issued(each["receipt"], signer)
    return json.dumps(answer).encode()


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


class _Files(Body):
    files: list[str]  # their receipts


def _plans(body: bytes, signer: Signer | None) -> bytes:
    roster, _ = receipts.roster_of(_Files.parse(body).files, signer)
    answer = {
        "pools": [{"group": plan.group, "fields": plan.fields} for plan in roster.plans()],
        "without_group": roster.without_group,
        "unpooled_fields": roster.unpooled_fields,
    }
    return json.dumps(answer).encode()


@router.post("/v1/watermark/page/pools")
async def plan_pools(request: Request) -> Response:
    """Tell the page which pools its files make."""

    async def plans(body: bytes, _: Caller | None) -> bytes:
        return await asyncio.to_thread(_plans, body, service_of(request).settings.signer)

    return await respond(request, _MAX_CHECK_BYTES, plans)


class _Text(Body):
    text: str
    question: str = ""
    receipt: str | None = None


class _Pool(_Files):
    group: str
    fields: tuple[str, ...]


class _Check(Body):
    texts: list[_Text]
    alpha: float
    pool: _Pool | None = None


def _question(signer: Signer | None, body: bytes) -> Question:
    asked = _Check.parse(body)
    texts = asked.texts
    opened = [receipts.of_text(each.receipt, each.text, signer) for each in texts]
    pool = None
    if asked.pool:
        plan = Plan(asked.pool.group, asked.pool.fields)
        pool = receipts.FilePool.of(asked.pool.files, plan, opened, signer)
        texts = [texts[index] for index in pool.texts]
        opened = list(pool.texts.values())
    request = {"input": [each.text for each in texts], "alpha": asked.alpha, "pool": bool(pool)}
    return Question(
        DetectRequest.parse(json.dumps(request).encode()),
        prompts={n: Chat.of(each.question) for n, each in enumerate(texts) if each.question},
        places={n: each.place for n, each in enumerate(opened) if each},
        file_pool=pool,
        max_texts=uploads.MAX_TEXTS,
    )


@router.post("/v1/watermark/page/check")
async def check(request: Request) -> Response:
    """As the detection route, but each text may have a question and a receipt of its own."""
    service = service_of(request)
    parse = partial(_question, service.settings.signer)
    return await respond(request, _MAX_CHECK_BYTES, partial(service.answer, parse=parse))


async def _openly(queue: asyncio.Semaphore, work: Callable[[], Awaitable[bytes]]) -> Response:
    try:
        if queue.locked():
            raise Refusal(429, "queue_full", "too many reports are being verified")
        async with queue:
            return Response(await work(), media_type="application/json")
    except Refusal as refusal:
        return exchange.refuse(refusal)


@router.post("/watermark/digest")
async def digest(request: Request) -> Response:
    """Hash a text or a file, since browsers offer SHA-256 only on HTTPS and localhost."""

    async def hashed() -> bytes:
        sha256 = hashlib.sha256()
        async for chunk in exchange.chunks(request, uploads.MAX_BYTES):
            sha256.update(chunk)
        return json.dumps({"sha256": sha256.hexdigest()}).encode()

    return await _openly(_open_calls, hashed)


@router.post("/watermark/verify")
async def verify_report(request: Request) -> Response:
    """Check a report under this server's present and earlier signing keys."""
    signer = service_of(request).settings.signer
    declared = request.headers.get("content-length", "")
    is_large = declared.isdecimal() and int(declared) > MAX_BODY_BYTES

    async def verified() -> bytes:
        body = await exchange.body_of(request, _MAX_VERIFY_BYTES if is_large else MAX_BODY_BYTES)
        return await verifying.answer(body, signer.public_keys if signer else [])

    return await _openly(_large_open_calls if is_large else _open_calls, verified)
