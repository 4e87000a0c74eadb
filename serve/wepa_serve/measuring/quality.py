"""Plain signs of an answer's quality."""

import re
from collections.abc import Sequence
from decimal import Decimal

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3}\b)*(?:\.\d+)?")
_LOOP_RUN = 8  # tokens
_LOOP_SHARE = 0.5


def _value(number: str) -> Decimal:
    return Decimal(number.replace(",", ""))


def is_right(text: str, answer: str) -> bool:
    """A number must be the text's last. Any other answer must stand in it, in any case."""
    answer = " ".join(answer.casefold().split())
    if _NUMBER.fullmatch(answer):
        numbers = _NUMBER.findall(text)
        return bool(numbers) and _value(numbers[-1]) == _value(answer)
    plain = " ".join(text.casefold().split())
    # Scripts without spaces have no edges of words to look for.
    return bool(re.search(rf"(?<![a-z0-9]){re.escape(answer)}(?![a-z0-9])", plain))


def loops(tokens: Sequence[int]) -> bool:
    """Whether over half of an answer's runs of eight tokens have stood in it before."""
    runs = [tuple(tokens[at : at + _LOOP_RUN]) for at in range(len(tokens) - _LOOP_RUN + 1)]
    return len(runs) - len(set(runs)) > _LOOP_SHARE * len(runs)
