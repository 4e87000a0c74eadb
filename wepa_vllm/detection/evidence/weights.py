"""Sharing out alpha, which no other module does.

All that a call tests side by side has a weight, and the weights sum to at most 1. None depends on a
secret. So the least of the p-values, each divided by its weight, is a valid p-value by Bonferroni's
bound, and a weighted sum of e-values is an e-value.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput, TokenizerNumber

OTHER_ORDERS = 0.1  # under a ring: a string's pieces in any other order
_PRODUCT_OF_WINDOWS = 0.4  # of a long text; the rest goes to the windows one by one
_PRODUCT_OF_TEXTS = 0.94  # of a pool; the rest goes to the texts one by one
_LEAST_SECOND = 0.05  # the mean share that a pool's second spellings need to be tested together

Pair: TypeAlias = tuple[str, TokenizerNumber]  # a key's id, and a tokenizer
# For each tokenizer, the keys that may have been used with it. Token ids fit all keys.
KeysByTokenizer: TypeAlias = Mapping[TokenizerNumber, Sequence[Automaton]]


class Hypothesis(NamedTuple):
    """That one key marked one candidate, which is a spelling under a tokenizer."""

    key_id: str
    candidate: Candidate
    pairs: int  # of a key and a tokenizer, which have equal weights
    weight_in_pair: float
    seeks_other_orders: bool = False

    @property
    def pair(self) -> Pair:
        return self.key_id, self.candidate.tokenizer

    @property
    def log_weight(self) -> float:
        return math.log(self.weight_in_pair / self.pairs)

    @property
    def log_weight_of_other_orders(self) -> float:
        return math.log(OTHER_ORDERS / self.pairs)

    def corrected(self, p_value: float) -> float:
        """The p-value over the weight. A logarithm would round a p that is an exact fraction."""
        return min(1.0, p_value * self.pairs / self.weight_in_pair)


def count_pairs(keys: KeysByTokenizer, tokenizers: Sequence[TokenizerNumber]) -> int:
    return sum(len(keys[each]) for each in tokenizers)


def of_spellings(item: TokenizedInput, keys: KeysByTokenizer) -> list[Hypothesis]:
    """An input's hypotheses. Within a pair, a spelling weighs its chance of being the original."""
    pairs = count_pairs(keys, item.tokenizers)
    is_string = item.is_string
    hypotheses = []
    for candidate in item.testable:
        is_likeliest = candidate is item.under(candidate.tokenizer).likeliest
        for key in keys[candidate.tokenizer]:
            reorders = is_string and isinstance(key.shape, RingShape)
            weight = candidate.share * (1 - OTHER_ORDERS * reorders)
            seeks = reorders and is_likeliest
            hypotheses.append(Hypothesis(key.id, candidate, pairs, weight, seeks))
    return hypotheses


def of_other_order(source: Hypothesis, order: Candidate) -> Hypothesis:
    """The hypothesis of another order of a candidate. The shares of all its orders sum to 1."""
    weight = OTHER_ORDERS * order.share
    return source._replace(candidate=order, weight_in_pair=weight, seeks_other_orders=False)


def of_closest_spelling(item: TokenizedInput, key_id: str, pairs: int) -> Hypothesis:
    """The hypothesis of the paper's test, whose null keys choose among the spellings too."""
    return Hypothesis(key_id, item.likeliest, pairs, weight_in_pair=1.0)


def of_windows(count: int, has_product: bool) -> tuple[float, float]:
    """Within a long candidate: the weight of each window, and that of their product."""
    of_product = _PRODUCT_OF_WINDOWS * has_product
    return (1 - of_product) / count, of_product


def of_pool(
    texts: Sequence[Sequence[Candidate]], pairs: int, has_product: bool
) -> tuple[float, list[float]]:
    """The weights of a pool's tests under one pair. `texts` has spellings, the likeliest first.

    The first is that of each text's own p, and again of its E in the texts' sum. Then come those of
    the product of the likeliest spellings, and perhaps of the next.
    """
    of_product = _PRODUCT_OF_TEXTS * has_product
    of_each_text = (1 - of_product) / (2 * len(texts) * pairs)
    second = math.fsum(each[1].share for each in texts if len(each) > 1) / len(texts)
    shares = (1 - second, second) if second >= _LEAST_SECOND else (1.0,)
    return of_each_text, [share * of_product / pairs for share in shares if has_product]
