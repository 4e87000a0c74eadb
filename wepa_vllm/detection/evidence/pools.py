"""One p-value for many texts, of which only some need be marked.

Under each key, three tests share alpha: the best text, the mean of the texts' e-values, and their
product. The first two hold however the texts depend on each other. Only some kinds of key have the
third, which is the one that gains from more text.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.detection.common.options import Method
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence import importance, kinds
from wepa_vllm.detection.evidence.interface import PoolScore
from wepa_vllm.detection.evidence.scores import Evidence
from wepa_vllm.detection.evidence.trials import Scorer
from wepa_vllm.detection.text.candidates import Candidate

MAX_TOKENS = 2**21
_OF_PRODUCT = 0.94  # of alpha, where there is one
_SPELLINGS = 2  # of each text, the likeliest
_LEAST_SHARE = 0.05  # that the texts' second spellings must have on average, to be multiplied too


class PoolTooLarge(ValueError):
    def __init__(self) -> None:
        super().__init__(f"a pool takes at most {MAX_TOKENS:,} tokens; split it, or pool a sample")


@dataclass(frozen=True)
class Member:
    """What a pool keeps of a text: its tokens, and not its characters."""

    spellings: tuple[Candidate, ...]  # the likeliest first; none if it was too short to test
    # These two go by key id. They are its scores', but as if no other tokenizer shared alpha.
    log_es: dict[str, float]
    log_ps: dict[str, float]
    num_tokens: int
    undone: tuple[str, ...]
    notes: tuple[Note, ...]
    others: tuple["Member", ...]  # under each further tokenizer

    @classmethod
    def of(cls, evidence: Evidence) -> "Member":
        log_es: dict[str, float] = {}
        log_ps: dict[str, float] = {}
        for score in evidence.scores:
            log_es[score.key_id] = max(
                score.log_e - evidence.log_share, log_es.get(score.key_id, -math.inf)
            )
            log_ps[score.key_id] = min(
                score.log_p + evidence.log_share if score.log_p else 0, log_ps.get(score.key_id, 0)
            )
        item = evidence.item
        ranked = sorted(item.candidates, key=lambda each: -each.share) if log_ps else []
        bare = (replace(each, spelling=None, offsets=None) for each in ranked[:_SPELLINGS])
        others = tuple(map(cls.of, evidence.others))
        undone = tuple(item.likeliest.undone)
        return cls(
            tuple(bare), log_es, log_ps, len(item.sent.tokens), undone, evidence.notes, others
        )

    def digest(self) -> bytes:
        """Puts the members in an order that owes nothing to the one they came in, or to a key."""
        hashed = hashlib.sha256()
        for each in self.spellings:
            hashed.update(each.tokens.tobytes() + each.share.hex().encode())
            hashed.update(each.view.logprobs.tobytes() if each.view else b"")
        return hashed.digest()


class Pool:
    """Gathers the evidence of texts."""

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.num_tokens = 0

    @classmethod
    def of(cls, found: Iterable[Evidence]) -> "Pool":
        pool = cls()
        for evidence in found:
            pool.add(Member.of(evidence))
        return pool

    def add(self, member: Member) -> None:
        if self.num_tokens + member.num_tokens > MAX_TOKENS:
            raise PoolTooLarge
        self.members.append(member)
        self.num_tokens += member.num_tokens

    def versions(self) -> list[list[Member]]:
        """The members under each tokenizer. Token ids stand only under the first."""
        by_member = ((member, *member.others) for member in self.members)
        return [list(filter(None, each)) for each in zip_longest(*by_member)] or [[]]


@dataclass(frozen=True)
class PooledEvidence:
    members: Sequence[Member]
    method: Method
    log_ps: dict[str, float]  # by key id; each has paid for its share of alpha


def _of_best_or_mean(members: Sequence[Member], key_id: str) -> float:
    """The log p from the texts' own scores, with half of alpha for each of the two tests."""
    best = min(member.log_ps.get(key_id, 0) for member in members)
    total = np.logaddexp.reduce([member.log_es.get(key_id, -math.inf) for member in members])
    return importance.best_of(2 * len(members), min(best, -float(total)))


def _spellings(members: Sequence[Member]) -> Iterator[tuple[list[Candidate], float]]:
    """The pool in its likeliest spellings, and perhaps in the next, each with its share."""
    seconds = [member.spellings[1].share for member in members if len(member.spellings) > 1]
    of_seconds = math.fsum(seconds) / len(members)
    if of_seconds < _LEAST_SHARE:
        of_seconds = 0
    yield [member.spellings[0] for member in members], 1 - of_seconds
    if of_seconds:
        yield [member.spellings[-1] for member in members], of_seconds


def _calibrated(score: PoolScore, log_share: float, alpha: float) -> float:
    log_e = score.log_e + log_share
    if (calibrate := score.calibrate) is None:
        return -log_e
    return importance.where_it_matters(log_e, alpha, lambda: calibrate() - log_share)


def _of_product(scorer: Scorer, keys: list[Automaton], members: Sequence[Member]) -> list[float]:
    """The log p of the product, under each of some keys that have one shape."""
    multiply = kinds.kind_of(keys[0].shape).pool
    assert multiply is not None
    log_ps = np.zeros(len(keys))
    for texts, share in _spellings(members):
        log_share = math.log(share * _OF_PRODUCT / scorer.tests)
        scores = multiply(scorer.backend, keys, texts, scorer.control.reporting(share))
        log_ps = np.minimum(log_ps, [_calibrated(each, log_share, scorer.alpha) for each in scores])
    return log_ps.tolist()


def score(scorer: Scorer, members: Sequence[Member], method: Method) -> PooledEvidence:
    """The evidence of a pool's members under one tokenizer."""
    members = sorted(members, key=Member.digest)
    tested = [member for member in members if member.spellings]
    log_ps: dict[str, float] = {}
    for keys in by_shape(scorer.automata) if tested else ():
        own = np.array([_of_best_or_mean(tested, key.id) for key in keys]) - math.log(scorer.share)
        if method == "likelihood" and kinds.kind_of(keys[0].shape).pool:
            own = np.minimum(own - math.log(1 - _OF_PRODUCT), _of_product(scorer, keys, tested))
        log_ps |= {key.id: min(0.0, float(each)) for key, each in zip(keys, own, strict=True)}
    return PooledEvidence(members, method, log_ps)
