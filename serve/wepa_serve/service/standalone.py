"""The detection server that runs by itself, with no vLLM."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

import uvicorn
from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from wepa_serve.access.gate import Gate
from wepa_serve.service import connections, exchange, keywatch, routes
from wepa_serve.service.answering import DetectionService
from wepa_serve.service.metrics import DetectionMetrics, KeyFileMetrics
from wepa_serve.service.protocol import Refusal
from wepa_serve.service.settings import ServiceSettings
from wepa_vllm import __version__
from wepa_vllm.internal import Pipeline
from wepa_vllm.internal.keys import KeyEntry, keyring

_GRACE_SECONDS = 20  # for calls under way at SIGTERM; Kubernetes waits 30


def _authorizer(gate: Gate) -> Callable[[Request], Awaitable[None]]:
    async def authorize(request: Request) -> None:
        # As in vLLM, only these need a key. The others hold no secret.
        if request.scope["route"].path.startswith("/v1/"):
            request.state.wepa_caller = gate.caller(request.headers.get("authorization", ""))

    return authorize


def create_app(
    pipeline: Pipeline,
    key_files: Sequence[str],
    names: Sequence[str],
    settings: ServiceSettings,
    gate: Gate,
) -> FastAPI:
    registry = gate.registry
    metrics = DetectionMetrics(registry)
    service = DetectionService(pipeline, names, settings, metrics)

    measured = KeyFileMetrics(pipeline.backend.kernels.name, registry)

    async def adopt(keys: Sequence[KeyEntry]) -> bool:
        service.use_keys(keys)
        measured.show(keys, keys[0])
        return True

    @contextlib.asynccontextmanager
    async def following_the_files(_: FastAPI) -> AsyncIterator[None]:
        await adopt(pipeline.keys)
        following = keywatch.watch(key_files, lambda: keyring.load(key_files), adopt, measured)
        watching = asyncio.gather(following, gate.watch())
        yield
        watching.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await watching

    # FastAPI's documentation pages load scripts from other hosts; the schema is enough.
    app = FastAPI(
        title="WEPA detector",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        lifespan=following_the_files,
    )
    app.state.wepa = service
    app.include_router(routes.router, dependencies=[Depends(_authorizer(gate))])

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> Response:
        return exchange.refuse(refusal)

    @app.exception_handler(HTTPException)
    async def unrouted(_: Request, error: HTTPException) -> Response:
        body = Refusal(error.status_code, "invalid_request", error.detail).body()
        return JSONResponse(body, error.status_code, error.headers)

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return RedirectResponse("watermark")

    @app.get("/health", include_in_schema=False)
    async def health() -> Response:
        return Response()

    @app.get("/metrics", include_in_schema=False)
    async def scrape() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


class _Server(uvicorn.Server):
    async def main_loop(self) -> None:
        watching = asyncio.create_task(connections.close_stalled(lambda: self))
        try:
            await super().main_loop()
        finally:
            watching.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        app: Any = self.config.app
        app.state.wepa.is_stopping = True
        await super().shutdown(sockets)


def run(app: FastAPI, host: str, port: int) -> None:
    _Server(uvicorn.Config(app, host, port, timeout_graceful_shutdown=_GRACE_SECONDS)).run()
