"""The vLLM endpoint plugin: detection, metrics and the canary inside vLLM's API server."""

import asyncio
import logging
from argparse import Namespace
from typing import TYPE_CHECKING

from fastapi import FastAPI
from starlette.datastructures import State

from wepa_serve.service import connections, keywatch, metrics, routes
from wepa_serve.service.answering import DetectionService
from wepa_serve.service.settings import DEVICE, ServiceSettings
from wepa_serve.watching import headers
from wepa_serve.watching.canary import Canary
from wepa_serve.watching.following import KeyFollower
from wepa_serve.watching.self_test import SelfTest
from wepa_serve.watching.stray_arguments import StrayArguments
from wepa_vllm.internal import Pipeline
from wepa_vllm.internal.keys import keyfile, keyring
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
            if name := environment.key_header():
                app.add_middleware(headers.KeyHeader, name)
            app.add_api_route(VIEWS_ROUTE, lambda: True, include_in_schema=False)
        else:
            logger.warning("WEPA is off and marks nothing: %s is not set.", environment.KEY_FILE)

    async def init_state(
        self, engine_client: "EngineClient", state: State, args: Namespace
    ) -> None:
        path = environment.key_file()
        if not path:
            return
        from wepa_serve.watching.observer import ServerObserver
        from wepa_vllm.internal.engine import AnswerSampler, ServedModel

        settings = ServiceSettings.from_environment(default_threads=1)
        model = ServedModel(engine_client, state.online_renderer, state.openai_serving_models)
        keys = model.keys.all
        tokenizer = model.tokenizer and TextTokenizer(model.tokenizer)
        pipeline = Pipeline.of(keys, tokenizer, model, _device(settings), settings.threads)
        if pipeline.tokenizer and pipeline.tokenizer.fingerprint:
            for file in keyring.files(path):
                keyfile.record_tokenizer(file, pipeline.tokenizer.fingerprint)

        measured = metrics.DetectionMetrics()
        service = DetectionService(pipeline, model.base_names, settings, measured, _NICENESS)
        state.wepa = service
        canary = Canary(model.canary_texts, model.keys.active)
        sampler = None
        if settings.self_test_share:
            self_test = SelfTest(lambda: service.pipeline)
            sampler = AnswerSampler(settings.self_test_share, self_test.take, model.reasoning_ends)
        model.admission.observer = ServerObserver(settings, canary, sampler)

        key_metrics = metrics.KeyFileMetrics(model.backend)
        follower = KeyFollower(model, service, canary, key_metrics)
        await follower.adopt(keys, seconds=None)  # the workers read the file at another moment
        background = [
            keywatch.watch([path], environment.keys, follower.adopt, key_metrics),
            connections.close_stalled(lambda: getattr(state, "server", None)),
        ]
        state.wepa_tasks = list(map(asyncio.create_task, background))

        if model.samples:  # an encoder-only instance has nothing to mark
            await model.warm_up()
            if not model.admission.policy.proven:
                if not await canary.run():
                    raise checks.unproven()
                logger.warning("WEPA was not tested with this vLLM. Its canary has passed.")
            if settings.canary_interval:
                state.wepa_tasks.append(asyncio.create_task(canary.watch(settings.canary_interval)))
        model.admission.prove()
