"""Where in a marked text the mark lies."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wepa_kernels.layout import F64
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.scoring import WindowScore

_MOST = 64  # in one window, which bounds the work
_SHORTEST = 4
_SNAP = 2.5  # nats of evidence that a span gives up to reach the edge of the text
# An alignment drifts through unmarked text almost for free. So each token of a span is charged
# this share of the span's mean evidence, and a span stops where it runs this many nats into debt.
_CHARGE, _DEBT = 0.35, 15.0
_FREE_TOKENS = 10  # predictable ones at the edge of the text, which a span takes in all the same


@dataclass(frozen=True)
class Stretch:
    begin: int
    end: int
    log_e: float  # its own evidence, the search through the window included


def _climb(masses: F64) -> F64:
    """The evidence after each token, up to its peak; `masses` is [lines, tokens]."""
    curve = np.logaddexp.reduce(masses, axis=0)
    return curve if curve[-1] + _SNAP >= curve.max() else curve[: curve.argmax() + 1]


def _gains(curve: F64) -> F64:
    return np.diff(curve, prepend=curve[0])


def _gains_if_marked_throughout(curve: F64, states: int) -> F64 | None:
    """Evidence that starts at the first token shows once it has paid for the search among the
    states. If it shows no later than that, there is no need to look for its start."""
    search = math.log(states) + _SNAP
    slope = (curve[-1] + math.log(states)) / len(curve)
    unnoticed = len(curve) - int((curve[::-1] < _SNAP).argmax()) if curve.min() < _SNAP else 0
    if curve[-1] < search or unnoticed > search / slope + _FREE_TOKENS:
        return None
    return np.where(np.arange(len(curve)) < unnoticed, slope, _gains(curve))


def _gains_both_ways(backend: Backend, scored: WindowScore, part: slice, ahead: F64) -> F64:
    """Of the tokens back to where the evidence peaks on a pass from the end to the start."""
    used, rows = np.unique(scored.rows[part][::-1], return_inverse=True)
    text = prior.alignments(scored.automaton, [scored.window.expected[part][::-1]], rows)
    from_end = np.zeros_like(text.starts)
    from_end[0] = text.starts[0]
    mirrored = np.ascontiguousarray(scored.levels[None, used, ::-1])
    behind = _gains(_climb(backend.forward(mirrored, replace(text, starts=from_end))[0]))[::-1]
    # Each direction notices the mark late, so it is trusted near the edge where it leaves.
    trust = np.linspace(0, 1, len(behind))
    return trust * _gains(ahead)[-len(behind) :] + (1 - trust) * behind


def _core(gains: F64, at_start: bool, at_end: bool) -> tuple[int, int]:
    """The best run of tokens that holds no long stretch without evidence."""
    charge = _CHARGE * max(gains.mean(), 0)
    net, bonus = gains - charge, _SNAP + _FREE_TOKENS * charge
    net[0] += bonus * at_start
    net[-1] += bonus * at_end
    total = np.concatenate([[0], np.cumsum(net)])
    begin, end = 0, len(gains)
    while True:
        part = total[begin : end + 1]
        last = 1 + int((part[1:] - np.minimum.accumulate(part[:-1])).argmax())
        begin, end = begin + int(part[:last].argmin()), begin + last
        part = total[begin : end + 1]
        debt = np.maximum.accumulate(part) - part
        valley = int(debt.argmax())
        if debt[valley] <= _DEBT or valley == len(part) - 1:
            return begin, end
        if part[:valley].max() - part[0] > part[-1] - part[valley]:
            end = begin + valley
        else:
            begin += valley


def find(backend: Backend, scored: WindowScore, least_log_e: float) -> list[Stretch]:
    """The strongest stretch, then any in the rest of the window that reach `least_log_e`."""
    automaton, expected = scored.automaton, scored.window.expected
    levels, rows, masses = scored.levels, scored.rows, scored.masses
    found: list[Stretch] = []
    waiting = [(0, len(rows))]
    while waiting and len(found) < _MOST:
        low, high = waiting.pop()
        if found:
            text = prior.alignments(automaton, [expected[low:high]], rows[low:high])
            masses = backend.forward(levels[None], text)[0]
        log_e = float(prior.log_evidence(masses, expected[low:high])) + math.log(
            (high - low) / len(rows)
        )
        if found and log_e < least_log_e:
            continue
        ahead = _climb(masses)
        end = low + len(ahead)
        gains = _gains_if_marked_throughout(ahead, automaton.states)
        if gains is None:
            gains = _gains_both_ways(backend, scored, slice(low, end), ahead)
        begin = end - len(gains)
        first, last = _core(gains, begin == low, end == high)
        begin, end = begin + first, begin + last
        found.append(Stretch(scored.window.begin + begin, scored.window.begin + end, log_e))
        waiting += [(a, b) for a, b in ((low, begin), (end, high)) if b - a >= _SHORTEST]
    return found


def merge(stretches: list[Stretch]) -> list[tuple[int, int]]:
    """In order, with those that overlapping windows both found joined."""
    merged: list[tuple[int, int]] = []
    for begin, end in sorted((stretch.begin, stretch.end) for stretch in stretches):
        if merged and begin < merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((begin, end))
    return merged
