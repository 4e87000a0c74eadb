"""Figures for answers of which several may share a prompt.

Such answers are alike. They have the prompt's length and difficulty, and under one key they are
drawn from much the same noise. So each interval here is as wide as if they were all one answer. Any
estimate of how alike they are would fail where it matters most: with few prompts, and no miss.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from wepa_serve.measuring import intervals
from wepa_serve.measuring.intervals import Figure

Values = Sequence[tuple[Hashable, float]]  # of each answer, after its prompt


def _effective_count(values: Values) -> int:
    """Kish's effective sample size: the number of prompts, or less if a few have most answers."""
    sizes = Counter(prompt for prompt, _ in values).values()
    return len(values) ** 2 // sum(size**2 for size in sizes)


def _prompts(values: Values) -> Figure:
    return {"prompts": len({prompt for prompt, _ in values})}


def share(hits: Values) -> Figure:
    found = sum(bool(hit) for _, hit in hits)
    return intervals.exact_share(found, len(hits), _effective_count(hits)) | _prompts(hits)


def median(values: Values) -> Figure:
    plain = [value for _, value in values]
    return intervals.median(plain, _effective_count(values)) | _prompts(values)


def means(values: Values) -> list[float]:
    """The mean of each prompt's answers, in the order in which the prompts first come."""
    grouped = defaultdict(list)
    for prompt, value in values:
        grouped[prompt].append(value)
    return [float(np.mean(some)) for some in grouped.values()]
