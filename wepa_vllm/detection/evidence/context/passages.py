"""Finding the marked passages of a window: the runs of tokens with the most evidence."""

import math
from typing import NamedTuple

import numpy as np

from wepa_kernels.layout import F32, F64, ContextPrior
from wepa_vllm.detection.evidence.interface import Passage

# Text that was sure to come, such as a repeated phrase, says nothing either way. So that a passage
# does not spread over it, each token pays this share of what the passage's tokens add on average.
_TOLL = 0.25
# The test expects a passage to fill its text. Where its edges are drawn, those of the text get no
# more than these odds over any other place, or a person's greeting would be shown as marked.
_EDGE_ODDS = 20
_GAP = 10  # nats; a passage that holds a run which loses this much is taken for two


class _Edges(NamedTuple):
    starts: F64  # [tokens] the log chance that a passage starts with each
    ends: F64


class _Search:
    def __init__(self, ratios: F32, all_lanes: int, text: ContextPrior) -> None:
        lanes, length, regimes = ratios.shape
        # A track is a lane in a regime. Column n sums the log ratios of the tokens before n.
        gains = np.log(ratios).transpose(0, 2, 1).reshape(lanes * regimes, length)
        self._sums = np.zeros((lanes * regimes, length + 1))
        np.cumsum(gains, axis=1, out=self._sums[:, 1:])
        self._log_shares = np.tile(np.log(text.shares / all_lanes), lanes)
        self._expected = _Edges(np.log(text.starts), np.log(text.ends))
        self._drawn = _Edges(
            *(np.minimum(each, each.min() + math.log(_EDGE_ODDS)) for each in self._expected)
        )

    @staticmethod
    def _best_run(
        sums: F64, log_shares: F64, edges: _Edges, low: int, high: int
    ) -> tuple[int, int, int]:
        """The track, the first token and the end of the run with the most evidence."""
        opening = edges.starts[low:high] - sums[:, low:high]
        closing = edges.ends[low:high] + sums[:, low + 1 : high + 1]
        log_es = np.maximum.accumulate(opening, axis=1) + closing + log_shares[:, None]
        track, last = divmod(int(log_es.argmax()), high - low)
        first = int(opening[track, : last + 1].argmax())
        return track, low + first, low + last + 1

    def best(self, low: int, high: int) -> tuple[Passage, F64]:
        """The best passage among these tokens, and the running sums of its net gains."""
        track, begin, end = self._best_run(self._sums, self._log_shares, self._expected, low, high)
        sums = self._sums[track]
        toll = _TOLL * max(sums[end] - sums[begin], 0) / (end - begin)
        net = sums - toll * np.arange(len(sums))
        _, begin, end = self._best_run(net[None], np.zeros(1), self._drawn, begin, end)
        starts, ends = self._expected
        log_prior = self._log_shares[track] + starts[begin] + ends[end - 1]
        passage = Passage(begin, end, float(log_prior + sums[end] - sums[begin]))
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


def find(ratios: F32, log_e_by_lane: F64, text: ContextPrior, least_log_e: float) -> list[Passage]:
    """The strongest passage of the best lane, and any passage that reaches `least_log_e`."""
    lanes = len(ratios)
    # A passage has no more evidence than its whole lane.
    is_searched = log_e_by_lane >= min(least_log_e + math.log(lanes), log_e_by_lane.max())
    search = _Search(ratios[is_searched], lanes, text)
    found = []
    waiting = [(0, ratios.shape[1])]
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
