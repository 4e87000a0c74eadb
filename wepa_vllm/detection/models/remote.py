"""The model on any vLLM server, with or without our plugin, over its own HTTP routes."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.models.connection import Connection, Refused
from wepa_vllm.detection.models.protocol import (
    VIEW_ARGUMENT,
    VIEWS_ROUTE,
    ModelUnavailable,
    Pass,
)
from wepa_vllm.detection.models.waiting import in_order
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_AT_ONCE = 8
_PROBE = (
    "The  quick brown fox isn't 1,234.5 km away:\n\n- caf\u00e9 \u043c\u0438\u0440 \u4e16\u754c"
)
_PROBED_IDS = 256


class WrongTokenizer(ModelUnavailable):
    pass


class UnknownName(ModelUnavailable):
    pass


@dataclass
class _Server:
    """What was last learnt of the server."""

    names: list[str] = field(default_factory=list)
    proven: bool = False  # its tokenizer is ours
    max_length: int = 0


class RemoteModel:
    def __init__(self, connection: Connection, tokenizer: TextTokenizer, name: str | None) -> None:
        """Use the model of this name, or with no name whichever the server lists first."""
        self.vocabulary = tokenizer.vocabulary
        self._connection = connection
        self._tokenizer = tokenizer
        self._wanted = name
        self._server = _Server()

    @property
    def max_length(self) -> int:
        return self._server.max_length

    def connect(self) -> None:
        """Reach the server, or raise ModelUnavailable. Later calls try again by themselves."""
        self.render("\n", lambda: None)

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        """Turn any trouble into ModelUnavailable, and doubt the server: it may be another now."""
        try:
            yield
        except BadPrompt:
            raise
        except ModelUnavailable:
            self._server.proven = False
            raise
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            self._server.proven = False
            raise ModelUnavailable("the model's server does not answer as vLLM does") from None

    async def _list(self) -> list[dict[str, Any]]:
        models: list[dict[str, Any]] = (await self._connection.call("v1/models"))["data"]
        names = [str(each["id"]) for each in models]
        self._server.proven &= names == self._server.names
        self._server.names = names
        return models

    async def _prove_tokenizer(self, name: str) -> None:
        ids = range(self.vocabulary // 50, self.vocabulary * 49 // 50)
        pieces = (self._tokenizer.decode([n]) for n in ids[:: max(1, len(ids) // _PROBED_IDS)])
        probe = " ".join([_PROBE, *filter(str.isalnum, map(str.strip, pieces))])
        answer = await self._connection.call(
            "tokenize", model=name, prompt=probe, add_special_tokens=False
        )
        # The server may split a text in other places, as long as its ids mean the same.
        read = self._tokenizer.decode
        if read(answer["tokens"]) != read(self._tokenizer.ids(probe)):
            raise WrongTokenizer("the model's server has another tokenizer than this detector")
        self._server.max_length = int(answer["max_model_len"]) - 1
        self._server.proven = True

    async def _check_safe_with_adapters(self) -> None:
        """Beside an adapter, our requests can kill a stock CPU server, and none says what it is."""
        try:
            await self._connection.call(VIEWS_ROUTE)
        except Refused as refusal:
            if refusal.response.status_code != 404:
                raise
            raise ModelUnavailable(
                "the model's server has LoRA adapters, beside which prompt logprobs can crash "
                "vLLM; run it with this release of `wepa serve`"
            ) from None

    async def _introduce(self) -> str:
        """The model's name there, once the server has proved fit to ask. It may have restarted."""
        models = await self._list()
        name = self._wanted or self._server.names[0]
        if name not in self._server.names:
            raise UnknownName("the model's server lists no model of the name that was given")
        if any(each.get("parent") for each in models):
            await self._check_safe_with_adapters()
        if not self._server.proven:
            await self._prove_tokenizer(name)
        return name

    async def _names(self, _: None) -> list[str]:
        with contextlib.suppress(ModelUnavailable), self._talking():
            await self._list()
        return self._server.names

    async def _render(self, prompt: Prompt) -> list[int]:
        with self._talking():
            name = await self._introduce()
            body = {"prompt": prompt} if isinstance(prompt, str) else prompt.as_request()
            try:
                answer = await self._connection.call("tokenize", model=name, **body)
            except Refused as refusal:
                if refusal.response.status_code not in (400, 422):
                    raise
                raise BadPrompt.because(refusal.response.json()["error"]["message"]) from None
            ids: list[int] = indices("token ids", answer["tokens"], MAX_TOKEN_ID + 1).tolist()
            return ids

    async def _complete(self, name: str, ids: list[int]) -> Any:
        return await self._connection.call(
            "v1/completions",
            model=name,
            prompt=ids,
            max_tokens=1,
            temperature=0,
            prompt_logprobs=TOP,
            vllm_xargs={VIEW_ARGUMENT: 1},
        )

    async def _score(self, wanted: Pass) -> ModelView:
        with self._talking():
            try:
                answer = await self._complete(self._wanted or self._server.names[0], wanted.ids)
            except Refused as refusal:
                if refusal.response.status_code != 404:
                    raise
                answer = await self._complete(await self._introduce(), wanted.ids)
            rows = answer["choices"][0]["prompt_logprobs"][-wanted.scored :]
            logprobs = (
                {int(token): each["logprob"] for token, each in row.items()} for row in rows
            )
            return ModelView.ranked(wanted.ids[-wanted.scored :], logprobs)

    def names(self, checkpoint: Checkpoint) -> list[str]:
        """What the server lists, or what it last did if it cannot be reached."""
        (names,) = in_order(self._connection.loop, self._names, [None], 1, checkpoint)
        return names

    def named(self, name: str) -> "RemoteModel":
        twin = copy.copy(self)
        twin._wanted = name
        return twin

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        (ids,) = in_order(self._connection.loop, self._render, [prompt], 1, checkpoint)
        return ids

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        return in_order(self._connection.loop, self._score, passes, _AT_ONCE, checkpoint)
