"""Detection in two steps, tokenize and test, so that a server can apply its limits in between."""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from wepa_kernels import usable_cores
from wepa_vllm import keyring
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.common.options import METHODS, Options
from wepa_vllm.detection.common.result import Detection, Outcome
from wepa_vllm.detection.evidence import kinds
from wepa_vllm.detection.evidence.interface import OtherOrder
from wepa_vllm.detection.evidence.ring import levenshtein
from wepa_vllm.detection.expectation import room
from wepa_vllm.detection.expectation.model.protocol import LanguageModel
from wepa_vllm.detection.expectation.model.viewer import Viewer
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput, tokenize
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.verdict import likelihood, notes
from wepa_vllm.keyfile import KeyEntry

TESTED_TOKENS = 4  # fewer are not tested
_VIEWED_SHARE = 0.05  # a spelling with less is not worth a pass of the model
_FEW_TEXTS = 8  # the least that are worth a thread
_PART_TEXTS = 48  # the most that a thread takes at a time
_USEFUL_THREADS = 2  # Python is about half of the work, so further threads go to the kernels

Item = TypeVar("Item")
Result = TypeVar("Result")


def _with_views(viewer: Viewer, inputs: list[TokenizedInput]) -> list[TokenizedInput]:
    wanted = [each for item in inputs for each in item.candidates if each.share >= _VIEWED_SHARE]
    viewed = dict(zip(wanted, viewer.with_views(wanted), strict=True))
    return [TokenizedInput([viewed.get(each, each) for each in item.candidates]) for item in inputs]


def _outcome(result: Detection, item: TokenizedInput, alpha: float) -> Outcome:
    if result.watermarked:
        return "watermarked"
    can_tell = result.num_tokens >= notes.TELLING_TOKENS and room.is_enough(item.likeliest, alpha)
    return "not_found" if can_tell else "too_little_text"


class Pipeline:
    def __init__(
        self,
        keys: Sequence[KeyEntry],
        tokenizer: TextTokenizer | None,
        model: LanguageModel | None = None,
        device: str = DEFAULT_DEVICE,
        threads: int | None = None,
    ) -> None:
        self.keys = keyring.merge(keys)  # a server may replace this list at any time
        self.tokenizer = tokenizer
        self.model = model
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (tokenizer, model) if part]
        self._vocabulary = max(sizes, default=MAX_TOKEN_ID + 1)
        threads = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
        self.backend = Backend.load(device, threads)

    def with_model(self, model: LanguageModel) -> "Pipeline":
        twin = copy.copy(self)
        twin.model = model
        return twin

    def with_keys(self, wanted: Sequence[str]) -> "Pipeline":
        """A pipeline that knows no keys but those of these ids or names."""
        twin = copy.copy(self)
        twin.keys = [key for key in self.keys if key.id in wanted or key.name in wanted]
        return twin

    def warm_up(self, methods: Sequence[str] = METHODS) -> None:
        """Compile the kernels, or load them from disk."""
        one_of_each_kind = {key.automaton.shape.kind: key.id for key in reversed(self.keys)}
        for kind, key_id in one_of_each_kind.items():
            for method in methods:
                if method == "likelihood" or kind == RingShape.kind:
                    options = Options(method, null_keys=1, use_model=False, keys=[key_id])
                    self.test([self.tokenize([0] * 8)], options)

    def tokenize(self, item: str | Sequence[int], max_tokens: float = math.inf) -> TokenizedInput:
        with self.backend.out_of_turn():
            return tokenize(item, self.tokenizer, max_tokens, self._vocabulary)

    def wants_model(self, options: Options) -> bool:
        """Whether to ask for the model's view, or else to say why there is none."""
        if options.method != "likelihood" or options.use_model is False:
            return False
        return bool(options.use_model or self.model or options.prompt)

    def chosen_keys(self, options: Options) -> list[KeyEntry]:
        return keyring.choose(self.keys, options.keys)

    def cells_per_token(self, options: Options) -> int:
        """The work on one token under the chosen keys: one state of one ring is one cell."""
        automata = [key.automaton for key in self.chosen_keys(options)]
        if options.method == "levenshtein":
            return levenshtein.cells_per_token(automata, options.null_keys)
        return sum(kinds.kind_of(each.shape).cells_per_token(each.shape) for each in automata)

    def test(self, inputs: list[TokenizedInput], options: Options) -> list[Detection]:
        """A result for each input, in order."""
        keys = self.chosen_keys(options)
        tested = [item for item in inputs if len(item.sent.tokens) >= TESTED_TOKENS]
        viewer = Viewer(self.model, self.tokenizer, options) if self.wants_model(options) else None
        if viewer:
            tested = _with_views(viewer, tested)
        found = zip(tested, self._test(keys, tested, options, viewer), strict=True)

        mismatch = notes.tokenizer_mismatch(keys, self.tokenizer)
        revoked = options.revoked_left_out + keyring.left_out(self.keys, options.keys)
        names: dict[str | None, str | None] = {key.id: key.name for key in keys}
        results = []
        for item in inputs:
            result = Detection(False, 1.0, 0.0, len(item.sent.tokens))
            without_model = None
            if len(item.sent.tokens) >= TESTED_TOKENS:
                item, result = next(found)
                if viewer and not item.likeliest.view:
                    without_model = f"judged by the text alone: {viewer.problem}"
            doubts = notes.doubts(result, keys, mismatch if item.sent.spelling else None, revoked)
            results.append(
                replace(
                    result,
                    outcome=_outcome(result, item, options.alpha),
                    method=options.method,
                    used_model=item.likeliest.view is not None,
                    note="; ".join(filter(None, [*doubts, result.note, without_model])) or None,
                    key_name=names.get(result.key_id),
                    spans=[replace(s, key_name=names.get(s.key_id)) for s in result.spans],
                )
            )
        return results

    def _test(
        self,
        keys: list[KeyEntry],
        inputs: list[TokenizedInput],
        options: Options,
        viewer: Viewer | None,
    ) -> list[Detection]:
        automata = [key.automaton for key in keys]
        if options.method == "levenshtein":
            return levenshtein.test(self.backend, automata, inputs, options)

        def rebuild(orders: list[OtherOrder]) -> list[Candidate]:
            tokenizer = self.tokenizer
            rebuilt = [order.candidate(tokenizer) for order in orders] if tokenizer else []
            return viewer.with_views(rebuilt) if viewer else rebuilt

        return likelihood.test(self.backend, automata, inputs, options, rebuild)

    def in_parts(
        self, work: Callable[["Pipeline", Sequence[Item]], list[Result]], items: Sequence[Item]
    ) -> list[Result]:
        """Run `work` on many texts, on several threads.

        Each thread takes whole texts, so that one's Python runs beside the others' kernels. A model
        would be the slowest part, and gets all the texts in one call.
        """
        from wepa_kernels.cpu.runtime import spread

        threads = min(self.backend.threads, _USEFUL_THREADS)
        if threads == 1 or self.model or len(items) < _FEW_TEXTS * threads:
            return work(self, items)
        size = min(-(-len(items) // threads), _PART_TEXTS)
        parts = [list[Result]() for _ in range(0, len(items), size)]
        turn = threading.Lock()
        shared = copy.copy(self)
        shared.backend = replace(self.backend, threads=self.backend.threads // threads, turn=turn)

        def run_part(number: int) -> None:
            with turn:
                parts[number] = work(shared, items[number * size : (number + 1) * size])

        spread(run_part, len(parts), threads)
        return [result for results in parts for result in results]
