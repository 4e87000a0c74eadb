"""Loaded into the test server as a middleware, to see and to hold up what the engine is asked."""

import asyncio
import json
import os
from pathlib import Path

from vllm.v1.engine.async_llm import AsyncLLM

RECORD = Path(os.environ["RECORD"])
generate = AsyncLLM.generate


def recording(self, prompt, params, *args, **kwargs):
    if params.prompt_logprobs:
        RECORD.write_text(json.dumps(prompt["prompt_token_ids"]))
    return generate(self, prompt, params, *args, **kwargs)


AsyncLLM.generate = recording


class Holding:
    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        while scope["type"] == "http" and RECORD.with_suffix(".hold").exists():
            await asyncio.sleep(0.1)
        await self.app(scope, receive, send)
