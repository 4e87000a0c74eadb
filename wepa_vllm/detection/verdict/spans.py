"""Which parts of a match are shown as marked. No verdict depends on them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from wepa_kernels.layout import Flags
from wepa_vllm.detection.common.result import Span
from wepa_vllm.detection.evidence.interface import Passage, least_among
from wepa_vllm.detection.evidence.scores import Score
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput, TokenizerNumber
from wepa_vllm.detection.text.traits import opens_paragraph
from wepa_vllm.detection.verdict.scope import Scope

# The nats that a paragraph needs. A person's gains a little now and then. So where this share of a
# passage's paragraphs loses evidence, and may be a person's, each of the others needs more.
_NATS = 1.0
_MIXED_SHARE = 0.3
_NATS_IF_MIXED = 3.0

Runs = list[tuple[int, int]]  # the first token and the end of each


def shown(score: Score, alpha: float) -> list[Passage]:
    """The strongest passage, all that reach alpha, and as many more as bear each other out."""
    passages = [each.weighted(score.hypothesis.log_weight) for each in score.passages]
    log_es = sorted({passage.log_e for passage in passages}, reverse=True)
    borne_out = (each for count, each in enumerate(log_es, 1) if each >= least_among(count))
    least = min([-math.log(alpha), *log_es[:1], *borne_out])
    return [each for each in passages if each.log_e >= least]


def _with_evidence(passage: Passage, starts: Flags) -> Iterator[tuple[int, int]]:
    """The paragraphs of a passage that have evidence of their own, or at least the best of them."""
    inner = np.flatnonzero(starts[passage.begin + 1 : passage.end]) + 1
    edges = np.concatenate([[0], inner, [len(passage.gains)]])
    gains = np.add.reduceat(passage.gains, edges[:-1])
    is_mixed = np.mean(gains < 0) >= _MIXED_SHARE
    is_kept = gains > (_NATS_IF_MIXED if is_mixed else _NATS)
    is_kept[gains.argmax()] = True
    changes = np.flatnonzero(np.diff(is_kept, prepend=False, append=False))
    places = (passage.begin + edges[changes]).tolist()
    return zip(places[::2], places[1::2], strict=True)


def runs(text: Candidate, passages: Sequence[Passage]) -> Runs:
    """The marked tokens in order. Those that overlapping windows both found become one run."""
    starts = opens_paragraph(text.traits)
    joined: Runs = []
    for begin, end in sorted(run for each in passages for run in _with_evidence(each, starts)):
        if joined and begin < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((begin, end))
    return joined


def _overlap(one: Span, other: Span) -> bool:
    return (one.start or 0) < (other.end or 0) and (other.start or 0) < (one.end or 0)


def located(item: TokenizedInput, found: Iterable[tuple[Score, Runs]], scope: Scope) -> list[Span]:
    """Turn runs of some scores' tokens into spans of the input, in order.

    Where two tokenizers show the same characters, the score that comes first keeps them.
    """
    spans: list[tuple[Span, TokenizerNumber]] = []
    for score, its_runs in found:
        key_id = score.hypothesis.key_id
        candidate = score.hypothesis.candidate
        taken = [span for span, tokenizer in spans if tokenizer != candidate.tokenizer]
        for span in item.locate(candidate, its_runs):
            if not any(_overlap(span, other) for other in taken):
                named = replace(span, key_id=key_id, key_name=scope.names[key_id])
                spans.append((named, candidate.tokenizer))
    return sorted((span for span, _ in spans), key=lambda span: (span.start or 0, span.token_start))
