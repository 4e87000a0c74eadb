"""The model on any vLLM server, with or without our plugin, over its own HTTP routes."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import httpx

from wepa_vllm.detection.common.options import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.expectation.model.protocol import ModelUnavailable, Pass
from wepa_vllm.detection.expectation.model.waiting import in_order
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_AT_ONCE = 8
_REST_SECONDS = 5  # after a timeout, so that each of many texts does not wait for its own
_PROBE = (
    "The  quick brown fox isn't 1,234.5 km away:\n\n- caf\u00e9 \u043c\u0438\u0440 \u4e16\u754c"
)
_PROBED_IDS = 256


class WrongTokenizer(ModelUnavailable):
    pass


class _Refused(ModelUnavailable):
    def __init__(self, response: httpx.Response) -> None:
        # Not its message, which may quote the user's text or the server's settings.
        advice = "; check its API key" if response.status_code in (401, 403) else ""
        super().__init__(f"the model's server answered with status {response.status_code}{advice}")
        self.response = response


def _root(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ValueError("the model's URL must look like http://host:8000")
    if parsed.userinfo or parsed.query:
        raise ValueError("the model's URL must hold no secret; give its API key in a file")
    return parsed.copy_with(path=parsed.path.rstrip("/").removesuffix("/v1") + "/")


class RemoteModel:
    def __init__(
        self,
        url: str,
        tokenizer: TextTokenizer,
        api_key: str | None,
        seconds: float,
    ) -> None:
        """`seconds` is the wait for one request."""
        if api_key and not (api_key.isascii() and api_key.isprintable()):
            raise ValueError("the model's API key must be one line of ASCII")
        if not 0 < seconds < math.inf:
            raise ValueError("the model's timeout must be a number of seconds above 0")
        self.vocabulary = tokenizer.vocabulary
        self._tokenizer = tokenizer
        self._seconds = seconds
        self.max_length = 0  # known once the server has been reached
        self._name: str | None = None
        self._resting_until = 0.0
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self._http = httpx.AsyncClient(base_url=_root(url), headers=headers, timeout=None)
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="wepa-remote", daemon=True).start()

    def connect(self) -> None:
        """Reach the server, or raise ModelUnavailable. Later calls try again by themselves."""
        self.render("\n", lambda: None)

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        """Turn any trouble into ModelUnavailable, and forget the server: it may be another now."""
        if time.monotonic() < self._resting_until:
            raise ModelUnavailable("the model's server did not answer in time")
        try:
            yield
        except TimeoutError:
            self._name = None
            self._resting_until = time.monotonic() + _REST_SECONDS
            raise ModelUnavailable("the model's server did not answer in time") from None
        except httpx.HTTPError as error:
            self._name = None
            problem = f"the model's server cannot be reached ({type(error).__name__})"
            raise ModelUnavailable(problem) from None
        except BadPrompt:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            self._name = None
            raise ModelUnavailable("the model's server does not answer as vLLM does") from None

    async def _call(self, route: str, **body: Any) -> Any:
        async with asyncio.timeout(self._seconds):
            response = await (self._http.post(route, json=body) if body else self._http.get(route))
        if not response.is_success:
            raise _Refused(response)
        return response.json()

    async def _introduce(self) -> str:
        """The model's name there, once its tokenizer has proved to be ours."""
        if self._name is None:
            name = str((await self._call("v1/models"))["data"][0]["id"])
            ids = range(self.vocabulary // 50, self.vocabulary * 49 // 50)
            pieces = (self._tokenizer.decode([n]) for n in ids[:: max(1, len(ids) // _PROBED_IDS)])
            probe = " ".join([_PROBE, *filter(str.isalnum, map(str.strip, pieces))])
            answer = await self._call(
                "tokenize", model=name, prompt=probe, add_special_tokens=False
            )
            if answer["tokens"] != self._tokenizer.ids(probe):
                raise WrongTokenizer("the model's server has another tokenizer than this detector")
            self._name = name
            self.max_length = int(answer["max_model_len"]) - 1
        return self._name

    async def _render(self, prompt: Prompt) -> list[int]:
        with self._talking():
            name = await self._introduce()
            body = {"prompt": prompt} if isinstance(prompt, str) else prompt.as_request()
            try:
                return list(map(int, (await self._call("tokenize", model=name, **body))["tokens"]))
            except _Refused as refusal:
                if refusal.response.status_code not in (400, 422):
                    raise
                raise BadPrompt.because(refusal.response.json()["error"]["message"]) from None

    async def _score(self, wanted: Pass) -> ModelView:
        with self._talking():
            answer = await self._call(
                "v1/completions",
                model=await self._introduce(),
                prompt=wanted.ids,
                max_tokens=1,
                prompt_logprobs=TOP,
            )
            rows = answer["choices"][0]["prompt_logprobs"][-wanted.scored :]
            logprobs = (
                {int(token): each["logprob"] for token, each in row.items()} for row in rows
            )
            return ModelView.ranked(wanted.ids[-wanted.scored :], logprobs)

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        (ids,) = in_order(self._loop, self._render, [prompt], 1, checkpoint)
        return ids

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        return in_order(self._loop, self._score, passes, _AT_ONCE, checkpoint)
