"""Figures in words, said in the same way wherever they stand in a record."""

import math
from typing import Any

from wepa_serve.measuring.intervals import Figure

Key = dict[str, Any]  # as audit.json has it


def label(key: Key) -> str:
    return f"{key['name'] or key['id']} ({key['kind']})"


def counting(count: float, thing: str, plural: str = "") -> str:
    return f"1 {thing}" if count == 1 else f"{count:,.0f} {plural or thing + 's'}"


def percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def hits(figure: Figure) -> str:
    return f"{round(figure['value'] * figure['n']):,} of {figure['n']:,}"


def between(figure: Figure) -> str:
    """The interval, rounded outwards so that it never claims more than was shown."""
    low = math.floor(figure["low"] * 1000) / 10
    high = math.ceil(figure["high"] * 1000) / 10
    return f"between {low:g}% and {high:g}%"


def counted(figure: Figure) -> str:
    return f"{hits(figure)}, which puts the share {between(figure)}"
