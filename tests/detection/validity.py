import numpy as np
from scipy import stats

_TAIL = (1e-5, 1e-3, 2e-3, 0.01, 0.05)


def _exceeded(p_values, alphas):
    counts = [(np.asarray(p_values) <= alpha).sum() for alpha in alphas]
    return (stats.binom.sf(np.array(counts) - 1, len(p_values), alphas) <= 1e-3).any()


def valid(p_values):
    """No level is exceeded by more than chance explains."""
    return not _exceeded(p_values, (*_TAIL, 0.2, 0.5))


def accuses(p_values):
    """The control for a broken detector: too many small p. One that always says 1 has none."""
    return _exceeded(p_values, _TAIL)


def check_spans(found, pieces, slack=90):
    """`pieces` are (text, is marked). Spans may err by `slack` characters a marked piece."""
    truth = np.concatenate([np.full(len(text), is_marked) for text, is_marked in pieces])
    shown = np.zeros_like(truth)
    for span in found.spans:
        shown[span.start : span.end] = True
    assert (shown != truth).sum() <= slack * sum(is_marked for _, is_marked in pieces)
