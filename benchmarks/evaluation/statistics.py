"""Summaries with 95% intervals. Scores are log10 p-values: lower is more evidence."""

import math
from collections.abc import Sequence

import numpy as np

from wepa_serve.measuring.intervals import median, share


def summary(marked: Sequence[float], human: Sequence[float] = ()) -> dict[str, object]:
    scores = np.array(marked)
    result = {
        "log10_p": median(scores),
        "log10_p_terciles": np.quantile(scores, [1 / 3, 2 / 3]).tolist(),
        "at_1e-3": share(scores <= -3),
    }
    if len(human):
        others = np.sort(human)
        wins = (scores[:, None] < others) + 0.5 * (scores[:, None] == others)
        # DeLong's variance
        variance = wins.mean(1).var(ddof=1) / len(scores) + wins.mean(0).var(ddof=1) / len(others)
        auc, error = float(wins.mean()), 1.96 * math.sqrt(variance)
        result["auc"] = {"value": auc, "low": max(0, auc - error), "high": min(1, auc + error)}
        result["tpr_at_1%_fpr"] = share(scores < others[len(others) // 100])
    return result
