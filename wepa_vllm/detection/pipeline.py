"""Detection in two steps, tokenize and test, so that a server can apply its limits in between."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from wepa_kernels import usable_cores
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.detection import levenshtein, likelihood
from wepa_vllm.detection.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.candidates import Candidate, TokenizedInput, tokenize
from wepa_vllm.detection.model.view import LanguageModel, ModelUnavailable
from wepa_vllm.detection.model.viewing import Viewer
from wepa_vllm.detection.options import METHODS, Options
from wepa_vllm.detection.result import Detection
from wepa_vllm.detection.tokenizer import TextTokenizer
from wepa_vllm.keyfile import KeyEntry

_TESTED_TOKENS = 4  # fewer are not tested
_TELLING_TOKENS = 20  # with fewer, finding nothing says nothing


class Pipeline:
    def __init__(
        self,
        keys: Sequence[KeyEntry],
        tokenizer: TextTokenizer | None,
        model: LanguageModel | None = None,
        device: str = DEFAULT_DEVICE,
        threads: int | None = None,
    ) -> None:
        self.keys = list({key.id: key for key in keys}.values())
        self.tokenizer, self.model = tokenizer, model
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (tokenizer, model) if part]
        self._vocabulary = max(sizes, default=MAX_TOKEN_ID + 1)
        threads = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
        self.backend = Backend.load(device, threads)

    def warm_up(self, methods: Sequence[str] = METHODS) -> None:
        """Compile the kernels, or load them from disk."""
        for method in methods:
            self.test([self.tokenize([0] * 8)], Options(method, null_keys=1, use_model=False))

    def tokenize(self, item: str | Sequence[int], max_tokens: float = math.inf) -> TokenizedInput:
        return tokenize(item, self.tokenizer, max_tokens, self._vocabulary)

    def wants_model(self, options: Options) -> bool:
        """Whether to ask for the model's view, or else to say why there is none."""
        if options.method != "likelihood" or options.use_model is False:
            return False
        return bool(options.use_model or self.model or options.prompt)

    def test(self, inputs: list[TokenizedInput], options: Options) -> list[Detection]:
        tested = {
            n: item for n, item in enumerate(inputs) if len(item.sent.tokens) >= _TESTED_TOKENS
        }
        automata, remarks = [key.automaton for key in self.keys], {}
        if self.wants_model(options):
            viewer = Viewer(self.model, inputs, options)
            for number, item in tested.items():
                try:
                    tested[number] = viewer.with_views(item)
                except ModelUnavailable as error:
                    remarks[number] = f"judged by the text alone: {error}"
        test = levenshtein.test if options.method == "levenshtein" else likelihood.test
        found = test(self.backend, automata, list(tested.values()), options)

        by_number = dict(zip(tested, found, strict=True))
        results = []
        for number, item in enumerate(inputs):
            result = by_number.get(number) or Detection(False, 1.0, 0.0, len(item.sent.tokens))
            doubts = [] if result.watermarked else self._doubts(item.sent)
            note = "; ".join(filter(None, [*doubts, result.note, remarks.get(number)])) or None
            used_model = number in tested and tested[number].sent.view is not None
            results.append(replace(result, method=options.method, used_model=used_model, note=note))
        return results

    def _doubts(self, sent: Candidate) -> list[str | None]:
        """Reasons, other than its absence, why no mark was found."""
        short = f"too little text to tell (under {_TELLING_TOKENS} tokens)"
        return [
            short if len(sent.tokens) < _TELLING_TOKENS else None,
            self._mismatch if sent.offsets is not None else None,
        ]

    @cached_property
    def _mismatch(self) -> str | None:
        recorded = [key for key in self.keys if key.tokenizers]
        own = self.tokenizer.fingerprint if recorded and self.tokenizer else None
        for key in recorded:
            if own and own not in key.tokenizers:
                return (
                    f"tokenizer mismatch: key {key.id} was used with {', '.join(key.tokenizers)} "
                    f"but this tokenizer is {own}; detect with the generating model's tokenizer"
                )
        return None
