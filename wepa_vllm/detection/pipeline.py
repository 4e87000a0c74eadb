"""Detection in three steps: `tokenize`, `score` and `decide`.

A server applies its limits after the first. What the second returns can be kept.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from wepa_kernels import cpu, usable_cores
from wepa_vllm import keyring
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.common.control import UNLIMITED, Checkpoint, Control
from wepa_vllm.detection.common.options import METHODS, Method, Options
from wepa_vllm.detection.common.result import Detection, Note
from wepa_vllm.detection.evidence import kinds, pools, scoring, weights
from wepa_vllm.detection.evidence.pools import Pool
from wepa_vllm.detection.evidence.ring import levenshtein
from wepa_vllm.detection.evidence.scores import Evidence, Score, matches
from wepa_vllm.detection.evidence.weights import Hypothesis
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.selection import Selection
from wepa_vllm.detection.text.candidates import TokenizedInput, Tokenizing
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.verdict import decision, pooled
from wepa_vllm.detection.verdict.scope import Scope
from wepa_vllm.keyfile import KeyEntry

_FEW_TEXTS = 8  # the least that are worth a thread
_PART_TEXTS = 48  # the most that a thread takes at a time
_USEFUL_THREADS = 2  # Python is about half of the work, so further threads go to the kernels

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The keys, tokenizers and model of a detector. It never changes, so a call sees one set."""

    keys: tuple[KeyEntry, ...]
    tokenizers: tuple[TextTokenizer, ...]  # the model reads text only under the first
    model: LanguageModel | None
    backend: Backend
    withheld_keys: int = 0  # revoked ones that were dropped before the pipeline could see them

    @classmethod
    def of(
        cls,
        keys: Sequence[KeyEntry],
        tokenizers: Sequence[TextTokenizer] | TextTokenizer | None,
        model: LanguageModel | None = None,
        device: str = DEFAULT_DEVICE,
        threads: int | None = None,
        withheld_keys: int = 0,
    ) -> "Pipeline":
        threads = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
        backend = Backend.load(device, threads)
        some = (tokenizers,) if isinstance(tokenizers, TextTokenizer) else tuple(tokenizers or ())
        return cls(tuple(keyring.merge(keys)), some, model, backend, withheld_keys)

    @property
    def tokenizer(self) -> TextTokenizer | None:
        return self.tokenizers[0] if self.tokenizers else None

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
                kinds.warm_up(key.automaton, self.backend, with_view=self.model is not None)

    def tokenize_all(
        self,
        items: Sequence[str | Sequence[int]],
        max_tokens: float = math.inf,
        checkpoint: Checkpoint = UNLIMITED.checkpoint,
    ) -> list[TokenizedInput]:
        """The candidates of each string or list of ids. One over `max_tokens` raises TooLong."""
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (*self.tokenizers, self.model) if part]
        tokenizing = Tokenizing(
            self.tokenizers,
            max_tokens=max_tokens,
            vocabulary=max(sizes, default=MAX_TOKEN_ID + 1),
            checkpoint=checkpoint,
            # A ring's search for other orders needs to know where each token stands.
            locates=any(isinstance(key.automaton.shape, RingShape) for key in self.keys),
        )
        with self.backend.out_of_turn():
            return tokenizing(items)

    def tokenize(
        self,
        item: str | Sequence[int],
        max_tokens: float = math.inf,
        checkpoint: Checkpoint = UNLIMITED.checkpoint,
    ) -> TokenizedInput:
        return self.tokenize_all([item], max_tokens, checkpoint)[0]

    def wants_model(self, options: Options) -> bool:
        """Whether to ask for the model's view, or else to say why there is none."""
        if options.method != "likelihood" or options.use_model is False:
            return False
        return bool(options.use_model or self.model or options.prompt)

    @cached_property
    def _all_keys(self) -> Selection:
        return Selection(keyring.choose(self.keys, None), self.tokenizers, self.backend)

    def selection(self, options: Options) -> Selection:
        if options.keys is None:
            return self._all_keys
        return Selection(keyring.choose(self.keys, options.keys), self.tokenizers, self.backend)

    def work_per_token(self, options: Options) -> int:
        """The time that a token takes under the chosen keys. The unit is one state of a ring."""
        chosen = self.selection(options)
        if options.method == "levenshtein":
            return levenshtein.work_per_token(chosen.by_tokenizer[None], options.null_keys)
        return sum(scorer.work_per_token for scorer in chosen.scorers)

    def score(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Evidence]:
        """The evidence in each input, in order."""
        chosen = self.selection(options)
        keys = chosen.by_tokenizer
        if options.method == "levenshtein":
            return [
                levenshtein.score(item, keys, self.backend, options, control.checkpoint)
                for item in inputs
            ]

        # The model reads the likely spellings, under its own tokenizer.
        viewer = None
        viewed: list[tuple[TokenizedInput, tuple[Note, ...]]] = [(item, ()) for item in inputs]
        if self.wants_model(options):
            viewer = Viewer(self.model, self.tokenizer, options.prompt, control)
            viewed = viewer.of_inputs(inputs, [each for each in (None, 0) if keys.get(each)])

        # Each spelling under each tokenizer and key is a hypothesis, with a share of alpha.
        hypotheses = [weights.of_spellings(item, keys) for item, _ in viewed]
        by_input = scoring.score(hypotheses, chosen.scorers, options.alpha, control)

        # Where nothing matched, a ring may have seen signs that the text's pieces were moved.
        for scores in by_input:
            hints = [score for score in scores if score.other_orders]
            if hints and not matches(scores, options.alpha):
                orders = [each for score in hints for each in self._other_orders(score, viewer)]
                quiet = control.reporting(0)
                scores += scoring.score([orders], chosen.scorers, options.alpha, quiet)[0]

        return [
            Evidence(item, options.method, tuple(scores), notes)
            for (item, notes), scores in zip(viewed, by_input, strict=True)
        ]

    def decide(self, found: Sequence[Evidence], options: Options) -> list[Detection]:
        """The result for each input's evidence."""
        scope = self._scope(options)
        return [decision.decide(evidence, scope) for evidence in found]

    def test(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Detection]:
        """A result for each input, in order."""
        return self.decide(self.score(inputs, options, control), options)

    def test_pool(self, pool: Pool, options: Options, control: Control = UNLIMITED) -> Detection:
        """One result for the texts whose evidence is in the pool."""
        chosen = self.selection(options)
        log_ps = pools.score(pool, chosen.by_tokenizer, chosen.scorers, options.alpha, control)
        return pooled.decide(pool, log_ps, self._scope(options))

    def _other_orders(self, score: Score, viewer: Viewer | None) -> list[Hypothesis]:
        """The hypotheses of the other orders that a score points to, as texts of their own."""
        number = score.hypothesis.candidate.tokenizer
        assert number is not None
        texts = [order.candidate(self.tokenizers[number]) for order in score.other_orders]
        texts = [replace(text, tokenizer=number) for text in texts]
        if viewer and number == 0:
            texts = viewer.with_views(texts)
        return [weights.of_other_order(score.hypothesis, text) for text in texts]

    def _scope(self, options: Options) -> Scope:
        chosen = self.selection(options)
        return Scope(
            names=chosen.names,
            groups=chosen.groups,
            left_out=self.withheld_keys + keyring.left_out(self.keys, options.keys),
            tokenizers=self.tokenizers,
            options=options,
            asked_for_model=self.wants_model(options),
        )

    def in_parts(
        self, work: Callable[["Pipeline", Sequence[Item]], list[Result]], items: Sequence[Item]
    ) -> list[Result]:
        """Run `work` on many texts, on several threads.

        Each thread takes whole texts, so that one's Python runs beside the others' kernels. A model
        would be the slowest part, and gets all the texts in one call.
        """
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

        cpu.runtime.spread(run_part, len(parts), threads)
        return [result for results in parts for result in results]
