"""Finding the marked passages of a window: the runs of tokens with the most evidence."""

import math
from typing import NamedTuple

import numpy as np

from wepa_kernels.layout import F32, F64
from wepa_vllm.detection.evidence.context.prior import Prior
from wepa_vllm.detection.evidence.interface import Passage, least_among

# Text that was sure to come, such as a repeated phrase, says nothing either way. So that a passage
# does not spread over it, each token pays this share of what the passage's tokens add on average.
_TOLL = 0.25
# Where a passage's edges are drawn, no place gets more than these odds over any other, or a
# person's greeting would be shown as marked.
_EDGE_ODDS = 20
_GAP = 8  # nats; a passage that holds a run which loses this much is taken for two
_ENDS = 0.5  # the chance that a passage ends with its paragraph
_FIRST = 0.4  # and that it begins with the window
_PASSAGE_TOKENS = 25  # a window is taken to have at most one passage in so many


class _Edges(NamedTuple):
    starts: F64  # [tokens] the log chance that a passage starts with each
    ends: F64  # and that it ends with each, once it has started


def _edges(seam_odds: F64) -> _Edges:
    starts = seam_odds * ((1 - _FIRST) / (seam_odds.sum() + 1))
    starts[0] += _FIRST
    return _Edges(np.log(starts), np.log(_ENDS * np.append(seam_odds[1:], 1)))


class _Search:
    def __init__(self, ratios: F32, gumbel: F32, lanes: F32, seam_odds: F64) -> None:
        """`ratios` and `gumbel` are [tokens, lanes], and `lanes` has the chance of each."""
        self._gumbel = gumbel
        self._log_lanes = np.log(lanes)[:, None]
        # Column n sums the log ratios of the tokens before n.
        self._sums = np.zeros((len(lanes), len(ratios) + 1))
        np.cumsum(np.log(ratios.T), axis=1, dtype=float, out=self._sums[:, 1:])
        self._expected = _edges(seam_odds)
        self._drawn = _Edges(
            *(np.minimum(each, each.min() + math.log(_EDGE_ODDS)) for each in self._expected)
        )

    @staticmethod
    def _best_run(
        sums: F64, log_lanes: F32, edges: _Edges, low: int, high: int
    ) -> tuple[int, int, int]:
        """The lane, the first token and the end of the run with the most evidence."""
        opening = log_lanes + edges.starts[low:high] - sums[:, low:high]
        closing = edges.ends[low:high] + sums[:, low + 1 : high + 1]
        log_es = np.maximum.accumulate(opening, axis=1) + closing
        lane, last = divmod(int(log_es.argmax()), high - low)
        first = int(opening[lane, : last + 1].argmax())
        return lane, low + first, low + last + 1

    def best(self, low: int, high: int) -> tuple[Passage, F64]:
        """The best passage among these tokens, and the running sums of its net gains."""
        lane, begin, end = self._best_run(self._sums, self._log_lanes, self._expected, low, high)
        sums = self._sums[lane]
        gain = sums[end] - sums[begin]
        starts, ends = self._expected
        log_e = starts[begin] + ends[end - 1] + gain + self._log_lanes[lane, 0]
        net = sums - _TOLL * max(gain, 0) / (end - begin) * np.arange(len(sums))
        _, begin, end = self._best_run(net[None], self._log_lanes[[lane]], self._drawn, begin, end)
        gains = np.diff(sums[begin : end + 1])
        passage = Passage(begin, end, float(log_e), gains, self._gumbel[begin:end, lane].copy())
        return passage, net[begin : end + 1]


def _gap(passage: Passage, sums: F64) -> tuple[int, int] | None:
    """The run of tokens inside a passage that loses most, if it loses enough to be unmarked."""
    losses = np.maximum.accumulate(sums) - sums
    end = int(losses.argmax())
    begin = int(sums[: end + 1].argmax())
    is_inside = begin > 0 and end < len(sums) - 1
    return (
        (passage.begin + begin, passage.begin + end) if losses[end] > _GAP and is_inside else None
    )


def find(ratios: F32, gumbel: F32, posterior: F64, expected: Prior) -> list[Passage]:
    """The strongest passage, and all that may be shown beside enough others.

    `ratios` is [tokens, lanes, TRACKS, REGIMES]. The search keeps to the composition and the regime
    that are likeliest by `posterior`.
    """
    composition, regime = np.unravel_index(posterior.argmax(), posterior.shape)
    seams = expected.chain.seams
    in_use = ratios[:, :, seams.tracks[composition], regime]
    search = _Search(in_use, gumbel, seams.lanes[composition], expected.seam_odds)
    least_log_e = least_among(max(1, len(ratios) // _PASSAGE_TOKENS))
    found = []
    waiting = [(0, len(ratios))]
    while waiting:
        low, high = waiting.pop()
        passage, sums = search.best(low, high)
        gap = _gap(passage, sums)
        if gap is None:
            found.append(passage)
        if gap or passage.log_e >= least_log_e:  # else the two sides have even less
            left_out = gap or (passage.begin, passage.end)
            sides = (low, left_out[0]), (left_out[1], high)
            waiting += [(begin, end) for begin, end in sides if begin < end]
    strongest = max(found, key=lambda passage: passage.log_e)
    return [each for each in found if each is strongest or each.log_e >= least_log_e]
