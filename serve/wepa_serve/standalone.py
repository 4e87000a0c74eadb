"""The detection server that runs by itself, with no vLLM."""

import asyncio
import contextlib
import hashlib
import hmac
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.exceptions import HTTPException

from wepa_serve import keywatch, routes
from wepa_serve.metrics import DetectionMetrics, KeyFileMetrics
from wepa_serve.protocol import Refusal
from wepa_serve.service import DetectionService
from wepa_serve.settings import ServiceSettings
from wepa_vllm.detection.pipeline import Pipeline


def _authorizer(api_key: str | None) -> Callable[[Request], Awaitable[None]]:
    expected = hashlib.sha256((api_key or "").encode()).digest()

    async def authorize(request: Request) -> None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        sent = hashlib.sha256(token.encode("latin-1")).digest()
        guarded = api_key and request.method == "POST"  # the page itself holds no secret
        if guarded and not (scheme.lower() == "bearer" and hmac.compare_digest(sent, expected)):
            raise Refusal(401, "invalid_api_key", "send this server's API key as a bearer token")

    return authorize


def create_app(
    pipeline: Pipeline,
    key_files: Sequence[str],
    name: str,
    settings: ServiceSettings,
    api_key: str | None = None,
) -> FastAPI:
    registry = CollectorRegistry()
    metrics = DetectionMetrics(registry)

    @contextlib.asynccontextmanager
    async def following_the_keys(_: FastAPI) -> AsyncIterator[None]:
        measured = KeyFileMetrics(registry, metrics.info, pipeline.backend.kernels.name)
        watching = asyncio.create_task(keywatch.watch(key_files, pipeline, measured))
        yield
        watching.cancel()

    # FastAPI's documentation pages load scripts from other hosts; the schema is enough.
    app = FastAPI(
        title="WEPA detector",
        version=version("wepa-vllm"),
        docs_url=None,
        redoc_url=None,
        lifespan=following_the_keys,
    )
    app.state.wepa = DetectionService(pipeline, [name], settings, metrics)
    app.include_router(routes.router, dependencies=[Depends(_authorizer(api_key))])

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> Response:
        return routes.refuse(refusal)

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
