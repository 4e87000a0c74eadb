"""Where in a window the ring's mark lies.

The forward pass gives a curve: the evidence of the alignments that end at each token. A token's
gain is the curve's rise there. A passage ends where the curve peaks, and begins where it peaks on
a pass in the other direction. The constants were set by judgement, and affect spans alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wepa_kernels.layout import F64, I64, U8
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.text.candidates import Candidate

_MOST = 64  # passages in one window, which bounds the work
_SHORTEST = 4  # tokens
_SNAP = 2.5  # nats of evidence that a passage gives up to reach the edge of the text
_FREE_TOKENS = 10  # predictable ones at the edge of the text, which a passage takes in all the same
# An alignment drifts through unmarked text almost for free. So each token of a passage is charged
# this share of the passage's mean gain, and a passage stops where it runs this many nats into debt.
_CHARGE = 0.35
_DEBT = 15.0


@dataclass(frozen=True)
class Aligned:
    """A text of one window, and what the forward pass made of it under one ring."""

    text: Candidate
    expected: prior.RingPrior
    shape: RingShape
    levels: U8  # [rows, states] the noise
    rows: I64  # [tokens] each token's row of the levels
    masses: F64  # [lines, tokens] log of the summed weight of the alignments that end at a token


def _curve_to_peak(masses: F64) -> F64:
    """The evidence after each token, up to its peak; `masses` is [lines, tokens]."""
    curve = np.logaddexp.reduce(masses, axis=0)
    if curve[-1] + _SNAP >= curve.max():
        return curve
    return curve[: curve.argmax() + 1]


def _gains(curve: F64) -> F64:
    return np.diff(curve, prepend=curve[0])


def _gains_if_marked_throughout(curve: F64, states: int) -> F64 | None:
    """Each token's gain if the mark begins with the first token, or None if it seems not to.

    Evidence shows once it has paid for the search among the states. If it shows no later than
    that, there is no need to look for its start.
    """
    cost_of_search = math.log(states) + _SNAP
    if curve[-1] < cost_of_search:
        return None
    mean_gain = (curve[-1] + math.log(states)) / len(curve)
    too_low = np.flatnonzero(curve < _SNAP)
    unnoticed = too_low[-1] + 1 if len(too_low) else 0
    if unnoticed > cost_of_search / mean_gain + _FREE_TOKENS:
        return None
    return np.where(np.arange(len(curve)) < unnoticed, mean_gain, _gains(curve))


def _gains_both_ways(backend: Backend, aligned: Aligned, part: slice, forward_curve: F64) -> F64:
    """The gains of the last tokens of `part`, back to the peak of a pass from its end."""
    used_rows, rows = np.unique(aligned.rows[part][::-1], return_inverse=True)
    mirrored_levels = np.ascontiguousarray(aligned.levels[None, used_rows, ::-1])
    mirrored = prior.alignments(aligned.shape, [aligned.expected[part][::-1]], rows)
    only_at_first = np.zeros_like(mirrored.starts)
    only_at_first[0] = mirrored.starts[0]
    (masses,) = backend.forward(mirrored_levels, replace(mirrored, starts=only_at_first))

    backward_gains = _gains(_curve_to_peak(masses))[::-1]
    forward_gains = _gains(forward_curve)[-len(backward_gains) :]
    # Each direction notices the mark late, so it is trusted near the edge where it leaves.
    trust_in_forward = np.linspace(0, 1, len(backward_gains))
    return trust_in_forward * forward_gains + (1 - trust_in_forward) * backward_gains


def _best_run(totals: F64) -> tuple[int, int]:
    """The two places, in order, between which a running total rises the most."""
    end = 1 + int((totals[1:] - np.minimum.accumulate(totals[:-1])).argmax())
    return int(totals[:end].argmin()), end


def _core(gains: F64, at_start: bool, at_end: bool) -> tuple[int, int]:
    """The best run of tokens that holds no long stretch without evidence."""
    charge = _CHARGE * max(gains.mean(), 0)
    edge_bonus = _SNAP + _FREE_TOKENS * charge
    net_gains = gains - charge
    net_gains[0] += edge_bonus * at_start
    net_gains[-1] += edge_bonus * at_end
    totals = np.concatenate([[0], np.cumsum(net_gains)])

    begin, end = 0, len(gains)
    while True:
        first, last = _best_run(totals[begin : end + 1])
        begin, end = begin + first, begin + last
        run = totals[begin : end + 1]
        debt = np.maximum.accumulate(run) - run
        valley = int(debt.argmax())
        if debt[valley] <= _DEBT or valley == len(run) - 1:
            return begin, end
        gain_before = run[:valley].max() - run[0]
        gain_after = run[-1] - run[valley]
        if gain_before > gain_after:
            end = begin + valley
        else:
            begin += valley


def _strongest(backend: Backend, aligned: Aligned, part: slice, masses: F64) -> tuple[int, F64]:
    """The first token and the gains of the strongest passage in `part`, from a pass over that."""
    curve = _curve_to_peak(masses)
    end = part.start + len(curve)
    gains = _gains_if_marked_throughout(curve, aligned.shape.states)
    if gains is None:
        gains = _gains_both_ways(backend, aligned, slice(part.start, end), curve)
    begin = end - len(gains)
    first, last = _core(gains, at_start=begin == part.start, at_end=end == part.stop)
    return begin + first, gains[first:last]


def find(backend: Backend, aligned: Aligned, least_log_e: float) -> list[Passage]:
    """The strongest passage, then any in the rest of the window that reach `least_log_e`."""
    length = len(aligned.text.tokens)
    found: list[Passage] = []
    unsearched = [slice(0, length)]
    while unsearched and len(found) < _MOST:
        part = unsearched.pop()
        expected = aligned.expected[part]
        masses = aligned.masses
        if found:
            text = prior.alignments(aligned.shape, [expected], aligned.rows[part])
            (masses,) = backend.forward(aligned.levels[None], text)
        log_share = math.log(len(expected) / length)
        log_e = float(prior.log_evidence(masses, expected)) + log_share
        if found and log_e < least_log_e:
            continue
        begin, gains = _strongest(backend, aligned, part, masses)
        end = begin + len(gains)
        found.append(Passage(begin, end, log_e, gains))
        sides = slice(part.start, begin), slice(end, part.stop)
        unsearched += [side for side in sides if side.stop - side.start >= _SHORTEST]
    return found
