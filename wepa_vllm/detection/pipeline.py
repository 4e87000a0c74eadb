"""Detection in three steps: `tokenize`, `score` and `decide`.

A server applies its limits after the first. What the second returns can be kept.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from wepa_kernels import usable_cores
from wepa_vllm import keyring
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.common.control import UNLIMITED, Control
from wepa_vllm.detection.common.options import METHODS, Method, Options
from wepa_vllm.detection.common.result import Detection, Note
from wepa_vllm.detection.evidence import kinds
from wepa_vllm.detection.evidence.ring import levenshtein
from wepa_vllm.detection.evidence.scores import Evidence, Score
from wepa_vllm.detection.evidence.trials import Scorer
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.text.candidates import TokenizedInput, tokenize
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.verdict.decision import decide
from wepa_vllm.detection.verdict.notes import Tested
from wepa_vllm.keyfile import KeyEntry

TESTED_TOKENS = 4  # fewer are not tested
_FEW_TEXTS = 8  # the least that are worth a thread
_PART_TEXTS = 48  # the most that a thread takes at a time
_USEFUL_THREADS = 2  # Python is about half of the work, so further threads go to the kernels

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Get one from `of`. It never changes, so a call sees one set of keys throughout."""

    keys: tuple[KeyEntry, ...]
    tokenizer: TextTokenizer | None
    model: LanguageModel | None
    backend: Backend
    withheld_keys: int = 0  # revoked ones that were dropped before the pipeline could see them

    @classmethod
    def of(
        cls,
        keys: Sequence[KeyEntry],
        tokenizer: TextTokenizer | None,
        model: LanguageModel | None = None,
        device: str = DEFAULT_DEVICE,
        threads: int | None = None,
        withheld_keys: int = 0,
    ) -> "Pipeline":
        threads = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
        backend = Backend.load(device, threads)
        return cls(tuple(keyring.merge(keys)), tokenizer, model, backend, withheld_keys)

    def with_model(self, model: LanguageModel) -> "Pipeline":
        return replace(self, model=model)

    def with_keys(self, keys: Sequence[KeyEntry]) -> "Pipeline":
        return replace(self, keys=tuple(keys))

    def warm_up(self, methods: Sequence[Method] = METHODS, rare_too: bool = False) -> None:
        """Compile the kernels, or load them from disk.

        `rare_too` adds those that few texts need, so that no user of a server waits for them.
        """
        one_of_each_kind = {key.automaton.shape.kind: key for key in reversed(self.keys)}
        item = self.tokenize([0] * 8)
        for kind, key in one_of_each_kind.items():
            for method in methods:
                if method == "likelihood" or kind == RingShape.kind:
                    self.test([item], Options(method, null_keys=1, use_model=False, keys=[key.id]))
            if rare_too:
                kinds.warm_up(self.backend, key.automaton, with_view=self.model is not None)

    def tokenize(self, item: str | Sequence[int], max_tokens: float = math.inf) -> TokenizedInput:
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (self.tokenizer, self.model) if part]
        with self.backend.out_of_turn():
            return tokenize(item, self.tokenizer, max_tokens, max(sizes, default=MAX_TOKEN_ID + 1))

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

    def score(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Evidence]:
        """The evidence in each input, in order."""
        automata = [key.automaton for key in self.chosen_keys(options)]
        scorer = Scorer(self.backend, automata, options.alpha, control)
        tested = [item for item in inputs if len(item.sent.tokens) >= TESTED_TOKENS]
        test = self._likelihoods if options.method == "likelihood" else self._distances
        found = iter(test(scorer, tested, options))
        return [
            next(found)
            if len(item.sent.tokens) >= TESTED_TOKENS
            else Evidence(item, options.method)
            for item in inputs
        ]

    def _distances(
        self, scorer: Scorer, inputs: list[TokenizedInput], options: Options
    ) -> list[Evidence]:
        automata = scorer.automata
        null_keys = options.null_keys
        notes = []
        if len(automata) / (null_keys + 1) > options.alpha:
            notes.append(Note("too_few_null_keys", "no text can reach this alpha; raise null_keys"))
        found = []
        for item in inputs:
            checkpoint = scorer.control.checkpoint
            score = levenshtein.score(self.backend, automata, item, null_keys, checkpoint)
            found.append(Evidence(item, "levenshtein", (score,), tuple(notes)))
        return found

    def _likelihoods(
        self, scorer: Scorer, inputs: list[TokenizedInput], options: Options
    ) -> list[Evidence]:
        viewer = None
        if self.wants_model(options):
            viewer = Viewer(self.model, self.tokenizer, options.prompt, scorer.control)
            inputs = viewer.of_inputs(inputs)
        found = []
        for item, scores in zip(inputs, scorer.of_inputs(inputs), strict=True):
            notes = viewer.notes_on(item) if viewer else ()
            evidence = Evidence(item, "likelihood", tuple(scores), notes)
            if not evidence.matches(options.alpha):
                promising = (each for each in scores if each.other_orders)
                evidence = evidence.plus(
                    self._reordered(scorer, viewer, each) for each in promising
                )
            found.append(evidence)
        return found

    def _reordered(self, scorer: Scorer, viewer: Viewer | None, score: Score) -> Score:
        """Score the other orders that a score points to, as texts of their own."""
        assert self.tokenizer is not None
        candidates = [order.candidate(self.tokenizer) for order in score.other_orders]
        if viewer:
            candidates = viewer.with_views(candidates)
        return scorer.of_other_orders(score.key_id, candidates)

    def _tested(self, options: Options) -> Tested:
        keys = self.chosen_keys(options)
        used_with = {key.id: key.tokenizers for key in keys if key.tokenizers}
        return Tested(
            names={key.id: key.name for key in keys},
            revoked=frozenset(key.id for key in keys if key.revoked),
            left_out=self.withheld_keys + keyring.left_out(self.keys, options.keys),
            used_with=used_with,
            tokenizer=self.tokenizer.fingerprint if used_with and self.tokenizer else None,
        )

    def decide(self, found: Sequence[Evidence], options: Options) -> list[Detection]:
        tested = self._tested(options)
        return [decide(evidence, tested, options.alpha) for evidence in found]

    def test(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Detection]:
        """A result for each input, in order."""
        return self.decide(self.score(inputs, options, control), options)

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
        backend = replace(self.backend, threads=self.backend.threads // threads, turn=turn)
        shared = replace(self, backend=backend)

        def run_part(number: int) -> None:
            with turn:
                parts[number] = work(shared, items[number * size : (number + 1) * size])

        spread(run_part, len(parts), threads)
        return [result for results in parts for result in results]
