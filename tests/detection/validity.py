import numpy as np
from scipy import stats


def valid(p_values):
    """No level is exceeded by more than chance explains."""
    return all(
        stats.binom.sf(sum(p <= alpha for p in p_values) - 1, len(p_values), alpha) > 1e-3
        for alpha in (1e-5, 1e-3, 0.01, 0.05, 0.2, 0.5)
    )


def check_spans(found, pieces, slack=90):
    """`pieces` are (text, is marked). Spans may err by `slack` characters a marked piece."""
    truth = np.concatenate([np.full(len(text), is_marked) for text, is_marked in pieces])
    shown = np.zeros_like(truth)
    for span in found.spans:
        shown[span.start : span.end] = True
    assert (shown != truth).sum() <= slack * sum(is_marked for _, is_marked in pieces)
