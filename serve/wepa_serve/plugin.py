"""The vLLM endpoint plugin: detection, metrics and the canary inside vLLM's API server."""

import asyncio
import logging
from argparse import Namespace
from typing import TYPE_CHECKING

from fastapi import FastAPI
from starlette.datastructures import State

from wepa_serve.service import connections, metrics, routes
from wepa_serve.service.answering import DetectionService
from wepa_serve.service.settings import DEVICE, ServiceSettings
from wepa_serve.watching import headers
from wepa_serve.watching.canary import Canary
from wepa_serve.watching.metrics import request_counter
from wepa_serve.watching.self_test import SelfTest
from wepa_serve.watching.stray_arguments import StrayArguments
from wepa_vllm.internal import Pipeline
from wepa_vllm.internal.keys import keyfile
from wepa_vllm.internal.models import VIEWS_ROUTE
from wepa_vllm.internal.serving import checks, environment
from wepa_vllm.internal.text import TextTokenizer

if TYPE_CHECKING:
    from wepa_vllm.internal.engine import EngineClient

logger = logging.getLogger(f"vllm.{__name__}")

_NICENESS = 10  # generation comes first


def _device(settings: ServiceSettings) -> str:
    """The device to detect on. A bare `cuda` is GPU 0, where the engine has left no memory."""
    if settings.device != "cuda":
        return settings.device
    logger.warning("WEPA detects on the CPU here; name a spare GPU, as in %s=cuda:1.", DEVICE)
    return "cpu"


class WepaEndpoints:
    name = "wepa"
    required_tasks = ("generate",)

    def attach_router(self, app: FastAPI) -> None:
        if environment.key_file():
            app.include_router(routes.router)
            app.add_middleware(headers.DecisionHeaders)
            app.add_middleware(StrayArguments)
            app.add_api_route(VIEWS_ROUTE, lambda: True, include_in_schema=False)
        else:
            logger.warning("WEPA is off and marks nothing: %s is not set.", environment.KEY_FILE)

    async def init_state(
        self, engine_client: "EngineClient", state: State, args: Namespace
    ) -> None:
        path = environment.key_file()
        if not path:
            return
        from wepa_vllm.internal.engine import AnswerSampler, ServedModel, Status

        settings = ServiceSettings.from_environment(default_threads=1)
        model = ServedModel(engine_client, state.online_renderer, state.openai_serving_models)
        tokenizer = model.tokenizer and TextTokenizer(model.tokenizer)
        pipeline = Pipeline.of(model.keys, tokenizer, model, _device(settings), settings.threads)
        if pipeline.tokenizer and pipeline.tokenizer.fingerprint:
            keyfile.record_tokenizer(path, pipeline.tokenizer.fingerprint)

        measured = metrics.DetectionMetrics()
        requests = request_counter(Status)
        measured.info.labels(model.keys[0].id, model.backend).set(1)
        model.admission.count = lambda status: requests.labels(status).inc()
        model.admission.decided = headers.note
        if settings.self_test_share:
            model.admission.sampler = AnswerSampler(
                settings.self_test_share, SelfTest(pipeline).take, model.reasoning_ends
            )
        state.wepa = DetectionService(pipeline, model.base_names, settings, measured, _NICENESS)
        stalled = connections.close_stalled(lambda: getattr(state, "server", None))
        state.wepa_connections = asyncio.create_task(stalled)
        if not model.samples:  # an encoder-only instance has nothing to mark
            model.admission.proven = True
            return
        await model.warm_up()
        canary = Canary(model.canary_texts, model.keys[0])
        if not model.admission.proven:
            if not await canary.run():
                raise checks.unproven()
            model.admission.proven = True
            logger.warning("WEPA was not tested with this vLLM. Its canary has passed.")
        if settings.canary_interval:
            model.admission.woke = canary.run_soon
            state.wepa_canary = asyncio.create_task(canary.watch(settings.canary_interval))
