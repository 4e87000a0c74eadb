"""The header that chooses a request's key, and those that tell the client what was decided."""

from contextvars import ContextVar
from typing import TYPE_CHECKING

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wepa_vllm.internal.serving import key_header

if TYPE_CHECKING:
    from wepa_vllm.internal.engine import Decision

STATUS = "X-WEPA-Status"
KEY = "X-WEPA-Key"
SAMPLING = "X-WEPA-Sampling"

# A list, since a route decides in tasks of its own, which get only a copy of the context.
_decisions: ContextVar[list["Decision"]] = ContextVar("wepa_decisions")


def note(decision: "Decision") -> None:
    """Remember a decision for the HTTP request under way, if there is one."""
    _decisions.get([]).append(decision)


class DecisionHeaders:
    """ASGI middleware. Admission decides before a stream's first byte, so streams have them too."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        decisions: list[Decision] = []

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start" and decisions and message["status"] < 400:
                headers = MutableHeaders(scope=message)
                headers[STATUS] = decisions[0].status
                if decisions[0].status == "marked":
                    headers[KEY] = decisions[0].key.id
                if changes := decisions[0].changes:
                    headers[SAMPLING] = ", ".join(f"{n}={each:g}" for n, each in changes.items())
                headers.append("Access-Control-Expose-Headers", f"{STATUS}, {KEY}, {SAMPLING}")
            await send(message)

        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        token = _decisions.set(decisions)
        try:
            await self._app(scope, receive, send_with_headers)
        finally:
            _decisions.reset(token)


class KeyHeader:
    """ASGI middleware that shows admission one header of the request under way."""

    def __init__(self, app: ASGIApp, name: str) -> None:
        self._app = app
        self._name = name.lower().encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        sent = [value for name, value in scope.get("headers", ()) if name == self._name]
        token = key_header.values.set([value.decode(errors="replace") for value in sent])
        try:
            await self._app(scope, receive, send)
        finally:
            key_header.values.reset(token)
