"""One p-value for many texts, of which only some need be marked.

Under each key, three tests share alpha: the best text, the mean of the texts' e-values, and their
product. The first two hold however the texts depend on each other. Only some kinds of key have the
third, which is the one that gains from more text.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence import importance, screening, weights
from wepa_vllm.detection.evidence.interface import Scorer
from wepa_vllm.detection.evidence.scores import Evidence
from wepa_vllm.detection.text.candidates import Candidate, TokenizerNumber

MAX_TOKENS = 2**21
_SPELLINGS = 2  # of each text, the likeliest


class PoolTooLarge(ValueError):
    def __init__(self) -> None:
        super().__init__(f"a pool takes at most {MAX_TOKENS:,} tokens; split it, or pool a sample")


@dataclass(frozen=True)
class Reading:
    """What a pool keeps of a text under one tokenizer: its tokens, and not its characters."""

    spellings: tuple[Candidate, ...]  # the likeliest first; none if it was not tested
    # These two go by key id. They have paid for the choice of a spelling, and for nothing else.
    log_es: dict[str, float]
    log_ps: dict[str, float]
    num_tokens: int
    undone: tuple[str, ...]

    @classmethod
    def of(cls, evidence: Evidence, tokenizer: TokenizerNumber) -> "Reading":
        log_es: dict[str, float] = {}
        log_ps: dict[str, float] = {}
        for score in evidence.scores:
            if score.hypothesis.candidate.tokenizer == tokenizer:
                key_id = score.hypothesis.key_id
                log_weight = math.log(score.hypothesis.weight_in_pair)
                log_es[key_id] = max(score.raw_log_e + log_weight, log_es.get(key_id, -math.inf))
                log_ps[key_id] = min(score.raw_log_p - log_weight, log_ps.get(key_id, 0))
        item = evidence.item.under(tokenizer)
        ranked = sorted(item.candidates, key=lambda each: -each.share) if item.testable else []
        bare = tuple(replace(each, spelling=None, offsets=None) for each in ranked[:_SPELLINGS])
        return cls(bare, log_es, log_ps, len(item.sent.tokens), tuple(item.likeliest.undone))

    def digest(self) -> bytes:
        """A hash that puts texts in an order which owes nothing to their arrival, or to a key."""
        hashed = hashlib.sha256()
        for each in self.spellings:
            hashed.update(each.tokens.tobytes() + each.share.hex().encode())
            hashed.update(each.view.logprobs.tobytes() if each.view else b"")
        return hashed.digest()


@dataclass(frozen=True)
class Member:
    """One text of a pool."""

    readings: dict[TokenizerNumber, Reading]
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, evidence: Evidence) -> "Member":
        readings = {each: Reading.of(evidence, each) for each in evidence.item.tokenizers}
        return cls(readings, evidence.notes)

    def under(self, tokenizer: TokenizerNumber) -> Reading:
        """Its reading under a tokenizer. Token ids read the same under all."""
        return self.readings.get(None) or self.readings[tokenizer]

    @property
    def num_tokens(self) -> int:
        return self.under(0).num_tokens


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

    @property
    def tokenizers(self) -> list[TokenizerNumber]:
        """Those of its strings, or None alone if it has only token ids."""
        of_strings = (member.readings for member in self.members if None not in member.readings)
        return list(next(of_strings, None) or [None])


def _of_best_or_sum(texts: Sequence[Reading], key_id: str, weight: float) -> float:
    """The log p from the texts' own scores, of which each has this weight."""
    best = min(text.log_ps.get(key_id, 0) for text in texts)
    total = np.logaddexp.reduce([text.log_es.get(key_id, -math.inf) for text in texts])
    return min(best, -float(total)) - math.log(weight)


def _log_ps(
    scorer: Scorer[Automaton], texts: Sequence[Reading], pairs: int, alpha: float, control: Control
) -> dict[str, float]:
    """For each of a scorer's keys that has hope, the least log p of the pool's tests."""
    spellings = [text.spellings for text in texts]
    of_each_text, of_products = weights.of_pool(spellings, pairs, scorer.search_cost.adds_up)
    scored = {key_id for text in texts for key_id in text.log_ps}
    own = (key.id for key in scorer.keys if key.id in scored)
    log_ps = {key_id: _of_best_or_sum(texts, key_id, of_each_text) for key_id in own}
    for rank, weight in enumerate(of_products):
        chosen = [each[min(rank, len(each) - 1)] for each in spellings]
        progress = control.reporting(weight / sum(of_products))
        log_weight = math.log(weight)
        hopeful = screening.for_pool(scorer, chosen, control)
        for key, (log_e, calibration) in zip(
            hopeful.keys, hopeful.pool(chosen, progress), strict=True
        ):
            raw = importance.where_it_matters(log_e, log_weight, alpha, calibration)
            log_ps[key.id] = min(log_ps.get(key.id, 0), raw - log_weight)
    return log_ps


def score(
    pool: Pool,
    keys: weights.KeysByTokenizer,
    scorers: Sequence[Scorer[Automaton]],
    alpha: float,
    control: Control,
) -> dict[weights.Pair, float]:
    """The pool's log p under each key and tokenizer that has hope. The least of them is valid."""
    found: dict[weights.Pair, float] = {}
    pairs = weights.count_pairs(keys, pool.tokenizers)
    control = control.reporting(1 / len(pool.tokenizers))
    for tokenizer in pool.tokenizers:
        readings = (member.under(tokenizer) for member in pool.members)
        texts = sorted((each for each in readings if each.spellings), key=Reading.digest)
        fitting = {key.id for key in keys[tokenizer]}
        for scorer in scorers if texts else ():
            if some := [key for key in scorer.keys if key.id in fitting]:
                log_ps = _log_ps(scorer.only(some), texts, pairs, alpha, control)
                found |= {(key_id, tokenizer): min(0.0, each) for key_id, each in log_ps.items()}
    return found
