"""Refusing our arguments in the places of a body where vLLM would ignore them."""

import json

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wepa_vllm.internal.serving import stray


def _check(body: bytes) -> None:
    if b'"wepa' not in body:  # which spares nearly all bodies a second parsing
        return
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        return  # vLLM says what is wrong with it
    if problem := stray.problem(fields):
        raise HTTPException(400, problem)


class StrayArguments:
    """ASGI middleware. It sees a body only as its route reads it, so after authentication."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        parts: list[bytes] = []

        async def receive_and_check() -> Message:
            message = await receive()
            if message["type"] == "http.request":
                parts.append(message.get("body", b""))
                if not message.get("more_body"):
                    _check(b"".join(parts))
                    parts.clear()
            return message

        is_json = scope["type"] == "http" and "json" in Headers(scope=scope).get("content-type", "")
        is_for_vllm = is_json and "/watermark" not in scope["path"]
        await self._app(scope, receive_and_check if is_for_vllm else receive, send)
