"""Detection in two steps, read and test, so that a server can apply its limits in between."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

from wepa_kernels import usable_cores
from wepa_vllm.detection import levenshtein, likelihood
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.model_view import (
    ModelUnavailable,
    OutOfTime,
    Prompt,
    Reader,
    TransformersReader,
)
from wepa_vllm.detection.readings import Reading, read, total_tokens
from wepa_vllm.detection.result import Detection
from wepa_vllm.detection.tokenizer import TextTokenizer
from wepa_vllm.key import MAX_TOKEN_ID, Key, whole_number

METHODS = ("likelihood", "levenshtein")
MAX_NULL_KEYS = 10_000_000
_TESTED_TOKENS = 4  # fewer are not tested
_TELLING_TOKENS = 20  # with fewer, finding nothing says nothing


@dataclass(frozen=True)
class Options:
    method: str = "likelihood"
    alpha: float = 1e-3
    null_keys: int = 10_000
    use_model: bool | None = None
    prompt: Prompt = None
    max_model_tokens: float = math.inf
    max_model_seconds: float = math.inf  # for all the texts of a call
    advance: Callable[[int], object] = lambda tokens: None  # told of the tokens done, now and then

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if not (isinstance(self.alpha, Real) and 0 < float(self.alpha) < 1):
            raise ValueError(f"alpha must be a number between 0 and 1, not {self.alpha!r}")
        whole_number("null_keys", self.null_keys, 1, MAX_NULL_KEYS)


class Pipeline:
    """Takes the arguments of `Detector`."""

    def __init__(
        self, keys: Sequence[Key], tokenizer: Any, model: Any, device: str, threads: int | None
    ) -> None:
        self.keys = list(dict.fromkeys(keys))
        self.reader: Reader | None = model
        if model is not None and not isinstance(model, Reader):
            self.reader = TransformersReader(model)
        if tokenizer is None and self.reader:
            tokenizer = self.reader.tokenizer
        self.tokenizer: TextTokenizer | None = tokenizer
        if tokenizer is not None and not isinstance(tokenizer, TextTokenizer):
            self.tokenizer = TextTokenizer(tokenizer)
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (self.tokenizer, self.reader) if part]
        self._vocabulary = max(sizes, default=MAX_TOKEN_ID + 1)
        threads = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
        self.kernels = Backend.load(device, threads)

    def warm_up(self, methods: Sequence[str] = METHODS) -> None:
        """Compile the kernels, or load them from disk."""
        for method in methods:
            self.test([read([0] * 8, None)], Options(method, null_keys=1, use_model=False))

    def read(self, item: str | Sequence[int], max_tokens: float = math.inf) -> list[Reading]:
        return read(item, self.tokenizer, max_tokens, self._vocabulary)

    def test(self, inputs: list[list[Reading]], options: Options) -> list[Detection]:
        tested = {n: each for n, each in enumerate(inputs) if len(each[0].tokens) >= _TESTED_TOKENS}
        alpha, remarks = float(options.alpha), {}
        if options.method == "levenshtein":
            found = [
                levenshtein.test(self.kernels, self.keys, readings, alpha, options.null_keys)
                for readings in tested.values()
            ]
            if len(self.keys) / (options.null_keys + 1) > alpha:
                remarks = dict.fromkeys(tested, "no text can reach this alpha; raise null_keys")
        else:
            wanted = options.use_model or (
                options.use_model is None and (self.reader or options.prompt)
            )
            length, deadline = total_tokens(inputs), time.monotonic() + options.max_model_seconds
            for number in tested if wanted else ():
                try:
                    tested[number] = self._with_views(tested[number], options, length, deadline)
                except ModelUnavailable as error:
                    remarks[number] = f"judged by the text alone: {error}"
            found = likelihood.test(
                self.kernels, self.keys, list(tested.values()), alpha, options.advance
            )

        by_number = dict(zip(tested, found, strict=True))
        results = []
        for number, (sent, *_) in enumerate(inputs):
            result = by_number.get(number) or Detection(False, 1.0, 0.0, len(sent.tokens))
            doubts = [] if result.watermarked else self._doubts(sent)
            note = "; ".join(filter(None, [*doubts, remarks.get(number)])) or None
            used_model = number in tested and tested[number][0].view is not None
            results.append(replace(result, method=options.method, used_model=used_model, note=note))
        return results

    def _with_views(
        self, readings: list[Reading], options: Options, length: int, deadline: float
    ) -> list[Reading]:
        if self.reader is None:
            raise ModelUnavailable("this detector has no model")
        if length > options.max_model_tokens:
            raise ModelUnavailable(
                f"the model reads at most {options.max_model_tokens} tokens a call"
            )
        if any(reading.tokens.max() >= self.reader.vocabulary for reading in readings):
            raise ModelUnavailable("some tokens are outside the model's vocabulary")
        viewed = []
        for reading in readings:
            if (seconds := deadline - time.monotonic()) <= 0:
                raise OutOfTime
            view = self.reader.view(reading.tokens.tolist(), options.prompt, seconds)
            viewed.append(replace(reading, view=view))
        return viewed

    def _doubts(self, sent: Reading) -> list[str | None]:
        """Reasons, other than its absence, why no mark was found."""
        short = f"too little text to tell (under {_TELLING_TOKENS} tokens)"
        return [
            short if len(sent.tokens) < _TELLING_TOKENS else None,
            self._mismatch if sent.offsets is not None else None,
        ]

    @cached_property
    def _mismatch(self) -> str | None:
        recorded = [key for key in self.keys if key._tokenizers]
        own = self.tokenizer.fingerprint if recorded and self.tokenizer else None
        for key in recorded:
            if own and own not in key._tokenizers:
                return (
                    f"tokenizer mismatch: key {key.id} was used with {', '.join(key._tokenizers)} "
                    f"but this tokenizer is {own}; detect with the generating model's tokenizer"
                )
        return None
