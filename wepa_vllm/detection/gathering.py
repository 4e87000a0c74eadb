"""Taking inputs under one tokenizer through the stages, as far as their evidence."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence.ring import levenshtein
from wepa_vllm.detection.evidence.scores import Evidence, Score
from wepa_vllm.detection.evidence.trials import Scorer
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.detection.text.tokenizer import TextTokenizer

TESTED_TOKENS = 4  # fewer are not tested


@dataclass(frozen=True)
class Gatherer:
    scorer: Scorer
    options: Options
    tokenizer: TextTokenizer | None
    viewer: Viewer | None

    def _is_tested(self, item: TokenizedInput) -> bool:
        return len(item.sent.tokens) >= TESTED_TOKENS and bool(self.scorer.automata)

    def of(self, inputs: Sequence[TokenizedInput]) -> list[Evidence]:
        """The evidence in each input, in order."""
        method = self.options.method
        test = self._likelihoods if method == "likelihood" else self._distances
        found = test(list(filter(self._is_tested, inputs)))
        return [next(found) if self._is_tested(item) else Evidence(item, method) for item in inputs]

    def _evidence(
        self, item: TokenizedInput, scores: Sequence[Score], notes: Sequence[Note]
    ) -> Evidence:
        log_share = math.log(self.scorer.share)
        return Evidence(item, self.options.method, tuple(scores), tuple(notes), log_share)

    def _distances(self, inputs: list[TokenizedInput]) -> Iterator[Evidence]:
        scorer = self.scorer
        null_keys = self.options.null_keys
        notes = []
        if scorer.tests / (null_keys + 1) > self.options.alpha:
            notes.append(Note("too_few_null_keys", "no text can reach this alpha; raise null_keys"))
        for item in inputs:
            arguments = null_keys, scorer.control.checkpoint, scorer.tests
            score = levenshtein.score(scorer.backend, scorer.automata, item, *arguments)
            yield self._evidence(item, [score], notes)

    def _likelihoods(self, inputs: list[TokenizedInput]) -> Iterator[Evidence]:
        viewer = self.viewer
        if viewer:
            inputs = viewer.of_inputs(inputs)
        for item, scores in zip(inputs, self.scorer.of_inputs(inputs), strict=True):
            evidence = self._evidence(item, scores, viewer.notes_on(item) if viewer else ())
            if not evidence.matches(self.options.alpha):
                evidence = evidence.plus(
                    self._reordered(each) for each in scores if each.other_orders
                )
            yield evidence

    def _reordered(self, score: Score) -> Score:
        """Score the other orders that a score points to, as texts of their own."""
        assert self.tokenizer is not None
        candidates = [order.candidate(self.tokenizer) for order in score.other_orders]
        if self.viewer:
            candidates = self.viewer.with_views(candidates)
        return self.scorer.of_other_orders(score.key_id, candidates)
