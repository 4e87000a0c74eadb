"""Detection in three steps: `tokenize`, `score` and `decide`.

A server applies its limits after the first. What the second returns can be kept.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TypeVar

from wepa_kernels import usable_cores
from wepa_vllm import keyring
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.common.control import UNLIMITED, Checkpoint, Control
from wepa_vllm.detection.common.options import METHODS, Method, Options
from wepa_vllm.detection.common.result import Detection
from wepa_vllm.detection.evidence import kinds, pools
from wepa_vllm.detection.evidence.pools import Pool
from wepa_vllm.detection.evidence.ring import levenshtein
from wepa_vllm.detection.evidence.scores import Evidence
from wepa_vllm.detection.evidence.trials import Scorer
from wepa_vllm.detection.gathering import Gatherer
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.text.candidates import TokenizedInput, Tokenizing
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.verdict import pooled
from wepa_vllm.detection.verdict.decision import decide
from wepa_vllm.detection.verdict.notes import Tested
from wepa_vllm.detection.verdict.tokenizers import merged
from wepa_vllm.keyfile import KeyEntry

_FEW_TEXTS = 8  # the least that are worth a thread
_PART_TEXTS = 48  # the most that a thread takes at a time
_USEFUL_THREADS = 2  # Python is about half of the work, so further threads go to the kernels

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Get one from `of`. It never changes, so a call sees one set of keys throughout."""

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

    @cached_property
    def _seeks_other_orders(self) -> bool:
        return any(kinds.kind_of(key.automaton.shape).reordering_share for key in self.keys)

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

    def tokenize_all(
        self,
        items: Sequence[str | Sequence[int]],
        max_tokens: float = math.inf,
        checkpoint: Checkpoint = UNLIMITED.checkpoint,
    ) -> list[TokenizedInput]:
        """Quicker than one by one. `max_tokens` holds for each."""
        # A model's output layer may be wider than its tokenizer.
        sizes = [part.vocabulary for part in (*self.tokenizers, self.model) if part]
        vocabulary = max(sizes, default=MAX_TOKEN_ID + 1)
        how = max_tokens, vocabulary, checkpoint, self._seeks_other_orders
        strings = [item for item in items if isinstance(item, str)]
        with self.backend.out_of_turn():
            firsts = Tokenizing(self.tokenizer, *how)(items)
            further = [Tokenizing(each, *how)(strings) for each in self.tokenizers[1:]]
        if not further:
            return firsts
        others = zip(*further, strict=True)
        return [
            replace(first, others=next(others)) if isinstance(item, str) else first
            for item, first in zip(items, firsts, strict=True)
        ]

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

    def chosen_keys(self, options: Options) -> list[KeyEntry]:
        return keyring.choose(self.keys, options.keys)

    def cells_per_token(self, options: Options) -> int:
        """The work on one token under the chosen keys: one state of one ring is one cell."""
        automata = [key.automaton for key in self.chosen_keys(options)]
        if options.method == "levenshtein":
            return levenshtein.cells_per_token(automata, options.null_keys)
        return sum(kinds.kind_of(each.shape).cells_per_token(each.shape) for each in automata)

    def _scorers(self, options: Options, control: Control, are_strings: bool) -> list[Scorer]:
        """One for each tokenizer. All pairs of a key and a tokenizer have equal shares."""
        keys = self.chosen_keys(options)
        by_tokenizer = [keys]
        if are_strings and len(self.tokenizers) > 1:
            by_tokenizer = keyring.by_tokenizer(
                keys, [each.fingerprint for each in self.tokenizers]
            )
        pairs = sum(map(len, by_tokenizer))
        control = control.reporting(1 / len(by_tokenizer))
        return [
            Scorer(
                self.backend,
                [key.automaton for key in some],
                options.alpha,
                control,
                len(some) / pairs,
            )
            for some in by_tokenizer
        ]

    def score(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Evidence]:
        """The evidence in each input, in order."""
        viewer = None
        if self.wants_model(options):
            viewer = Viewer(self.model, self.tokenizer, options.prompt, control)
        self.chosen_keys(options)  # so that a wrong name is an error even with no input
        found = []
        for has_others, alike in groupby(inputs, lambda item: bool(item.others)):
            versions = zip(*(item.versions for item in alike), strict=True)
            scorers = self._scorers(options, control, has_others)
            tokenizers = self.tokenizers or [None]
            by_tokenizer = [
                Gatherer(scorer, options, tokenizer, None if number else viewer).of(some)
                for number, (scorer, tokenizer, some) in enumerate(
                    zip(scorers, tokenizers, versions, strict=False)
                )
            ]
            for first, *others in zip(*by_tokenizer, strict=True):
                found.append(replace(first, others=tuple(others)) if others else first)
        return found

    def _tested(self, options: Options) -> Tested:
        keys = self.chosen_keys(options)
        used_with = {key.id: key.tokenizers for key in keys if key.tokenizers}
        return Tested(
            names={key.id: key.name for key in keys},
            revoked=frozenset(key.id for key in keys if key.revoked),
            left_out=self.withheld_keys + keyring.left_out(self.keys, options.keys),
            used_with=used_with,
            tokenizers=[each.fingerprint for each in self.tokenizers] if used_with else [],
            method=options.method,
            handicaps=frozenset(
                kinds.handicap(key.automaton.shape, options.method) for key in keys
            ),
        )

    def _tokenizer_names(self) -> list[str]:
        return [each.name for each in self.tokenizers] if len(self.tokenizers) > 1 else []

    def decide(self, found: Sequence[Evidence], options: Options) -> list[Detection]:
        tested = self._tested(options)
        names = self._tokenizer_names()
        return [
            merged([decide(each, tested, options.alpha) for each in evidence.versions], names)
            for evidence in found
        ]

    def test(
        self, inputs: Sequence[TokenizedInput], options: Options, control: Control = UNLIMITED
    ) -> list[Detection]:
        """A result for each input, in order."""
        return self.decide(self.score(inputs, options, control), options)

    def test_pool(self, pool: Pool, options: Options, control: Control = UNLIMITED) -> Detection:
        """One result for the texts whose evidence is in the pool."""
        versions = pool.versions()
        scorers = self._scorers(options, control, len(versions) > 1)
        tested = self._tested(options)
        results = [
            pooled.decide(pools.score(scorer, members, options.method), tested, options.alpha)
            for scorer, members in zip(scorers, versions, strict=True)
        ]
        return merged(results, self._tokenizer_names())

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
