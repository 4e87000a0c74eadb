"""Taking a request's body and giving the answer, for clients that may stall or hang up."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from fastapi import Request
from fastapi.responses import JSONResponse, Response

from wepa_serve.access.gate import Caller
from wepa_serve.service.answering import DetectionService
from wepa_serve.service.protocol import Refusal

BODY_SECONDS = 60  # for a whole body
IDLE_SECONDS = 10  # for its next bytes
_POLL_SECONDS = 0.5
_CLIENT_GONE = 499  # for the access log


def service_of(request: Request) -> DetectionService:
    return request.app.state.wepa


def caller_of(request: Request) -> Caller | None:
    return getattr(request.state, "wepa_caller", None)


def refuse(refusal: Refusal) -> JSONResponse:
    headers = {
        401: {"WWW-Authenticate": "Bearer"},
        408: {"Connection": "close"},
        429: {"Retry-After": str(refusal.wait)},
        503: {"Connection": "close", "Retry-After": str(refusal.wait)},
    }
    return JSONResponse(refusal.body(), refusal.status, headers.get(refusal.status))


async def _next_message(request: Request, deadline: float) -> dict[str, object]:
    receiving = asyncio.ensure_future(request.receive())
    until = min(deadline, time.monotonic() + IDLE_SECONDS)
    try:
        while not (await asyncio.wait([receiving], timeout=_POLL_SECONDS))[0]:
            if service_of(request).is_stopping or time.monotonic() > until:
                break
        if receiving.done() and time.monotonic() <= deadline:
            return dict(receiving.result())
    finally:
        receiving.cancel()
    if service_of(request).is_stopping:
        raise Refusal(503, "shutting_down", "this server is shutting down; send the call again")
    problem = f"the body must arrive within {BODY_SECONDS} s, with no pause of {IDLE_SECONDS} s"
    raise Refusal(408, "timeout", problem)


async def chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    """The body as it arrives, as long as it is within the limits on its size and its time."""
    too_large = Refusal(413, "too_large", f"the request body is over {limit // 2**20} MiB")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise too_large
    deadline = time.monotonic() + BODY_SECONDS
    size = 0
    while True:
        message = await _next_message(request, deadline)
        chunk = message.get("body", b"")
        if message["type"] != "http.request" or not isinstance(chunk, bytes):
            raise Refusal(400, "invalid_request", "the request body was cut short")
        size += len(chunk)
        if size > limit:
            raise too_large
        yield chunk
        if not message.get("more_body"):
            return


async def body_of(request: Request, limit: int) -> bytes:
    return b"".join([chunk async for chunk in chunks(request, limit)])


async def _hang_up(request: Request) -> bytes:
    while (await request.receive())["type"] != "http.disconnect":
        pass
    return b""


async def respond(
    request: Request, limit: int, work: Callable[[bytes, Caller | None], Awaitable[bytes]]
) -> Response:
    """Answer with the JSON that `work` makes of the body, or cancel it if the client hangs up."""
    service = service_of(request)
    caller = caller_of(request)

    async def in_turn(body: bytes) -> bytes:
        async with caller.turn() if caller else contextlib.nullcontext() as renewed:
            return await work(body, renewed)

    try:
        with service.in_queue(caller):
            body = await body_of(request, limit)
            tasks = [asyncio.ensure_future(each) for each in (in_turn(body), _hang_up(request))]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
        if tasks[0].cancelled():
            return Response(status_code=_CLIENT_GONE)
        return Response(tasks[0].result(), media_type="application/json")
    except Refusal as refusal:
        service.metrics.refusals.labels(refusal.reason).inc()
        return refuse(refusal)
