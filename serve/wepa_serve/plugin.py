"""The vLLM endpoint plugin: detection, metrics and the canary inside vLLM's API server."""

import asyncio
import logging
from typing import Any

from fastapi import FastAPI

from wepa_serve import canary, metrics, routes
from wepa_serve.service import DetectionService
from wepa_serve.settings import Settings
from wepa_vllm import keyfile
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.engine import environment

logger = logging.getLogger(f"vllm.{__name__}")

_NICENESS = 10  # generation comes first


class WepaEndpoints:
    name = "wepa"
    required_tasks = ("generate",)

    def attach_router(self, app: FastAPI) -> None:
        if environment.key_file():
            app.include_router(routes.router)
        else:
            logger.warning("WEPA is off and marks nothing: %s is not set.", environment.KEY_FILE)

    async def init_state(self, engine_client: Any, state: Any, args: Any) -> None:
        path = environment.key_file()
        if not path:
            return
        from wepa_vllm.engine.client import STATUSES, Engine

        settings = Settings.from_environment(default_threads=1)
        engine = Engine(engine_client, args)
        pipeline = Pipeline(engine.keys, None, engine, settings.device, settings.threads)
        if pipeline.tokenizer and pipeline.tokenizer.fingerprint:
            keyfile.record_tokenizer(path, pipeline.tokenizer.fingerprint)

        measured, requests = metrics.DetectionMetrics(), metrics.request_counter(STATUSES)
        measured.info.labels(engine.keys[0].id, engine.backend).set(1)
        engine.count_requests(lambda status: requests.labels(status).inc())
        state.wepa = DetectionService(pipeline, engine.names, settings, measured, _NICENESS)
        await engine.warm_up()
        if settings.canary_interval:
            watch = canary.watch(engine.canary_tokens, engine.keys[0], settings.canary_interval)
            state.wepa_canary = asyncio.create_task(watch)
