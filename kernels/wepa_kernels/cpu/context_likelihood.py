"""The test without alignment. It is so little work that a detector on a GPU runs it here too."""

import math
import secrets
from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.simd import any_less, bits_of_float, load, store, widened
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import (
    COMPONENTS,
    F32,
    F64,
    HYPOTHESES,
    I64,
    LEVELS,
    LOWEST_RACE_OCTAVE,
    REGIMES,
    U8,
    U32,
    ContextPrior,
)

# No result depends on this. It is random so that nobody can write a text whose contexts collide.
_MULTIPLIER = np.uint64(secrets.randbits(64) | 1)
_RESCALED_ABOVE = 1e100


@inlined
def _same_context(padded: I64, one: int, other: int, size: int) -> bool:
    same = True
    for offset in range(size):
        same &= padded[one + offset] == padded[other + offset]
    return same


@kernel
def _earlier(tokens: I64, size: int, multiplier: np.uint64) -> I64:
    padded = np.full(size + len(tokens), -1, np.int64)
    padded[size:] = tokens
    bits = 1
    while 1 << bits < 2 * len(tokens):
        bits += 1
    latest = np.full(1 << bits, -1, np.int64)  # a hash table of the last token with each context
    counts = np.zeros(len(tokens), np.int64)
    for token in range(len(tokens)):
        hashed = np.uint64(0)
        for offset in range(size):
            hashed = (
                hashed ^ hashed >> np.uint64(32) ^ np.uint64(padded[token + offset])
            ) * multiplier
        place = np.int64(hashed >> np.uint64(64 - bits))
        while latest[place] >= 0 and not _same_context(padded, latest[place], token, size):
            place = (place + 1) % len(latest)
        if latest[place] >= 0:
            counts[token] = counts[latest[place]] + 1
        latest[place] = token
    return counts


def earlier(tokens: I64, size: int) -> I64:
    return _earlier(tokens, size, _MULTIPLIER)


@kernel
def context_words(secret: U32, lanes: int, states: U32, racers: I64) -> U32:
    words = np.empty((lanes, len(states), HYPOTHESES, racers.shape[1]), np.uint32)
    k0, k1 = joined(secret[0], secret[1]), joined(secret[2], secret[3])
    for token in range(len(states)):
        for hypothesis in range(HYPOTHESES):
            count, a, b, c, d = states[token, hypothesis]
            for lane in range(lanes):
                s0, s1, s2, s3 = siphash(k0, k1, joined(lane, count), joined(a, b), joined(c, d))
                for racer in range(racers.shape[1]):
                    its_id = racers[token, racer]
                    block = philox(its_id >> 2, 0, s2, s3, s0, s1)
                    words[lane, token, hypothesis, racer] = block[its_id & 3]
    return words


@inlined
def _exponential(word: Any) -> float:
    return -math.log((word + 0.5) / 2.0**32)


@inlined
def level_of(odds: float) -> int:
    """A float's exponent and top three mantissa bits are its level."""
    level = (bits_of_float(np.float32(odds)) >> 20) - (127 + LOWEST_RACE_OCTAVE) * 8
    return min(max(level, 0), LEVELS - 1)


@kernel
def levels(words: U32, weights: F32) -> U8:
    found = np.empty(words.shape[:3], np.uint8)
    for lane, token, hypothesis in np.ndindex(found.shape):
        speed = 0.0
        for rival in range(weights.shape[1]):
            if weights[token, rival] > 0:
                time = _exponential(words[lane, token, hypothesis, 1 + rival])
                speed = max(speed, weights[token, rival] / time)
        odds = _exponential(words[lane, token, hypothesis, 0]) * (speed if speed > 0 else 1.0)
        found[lane, token, hypothesis] = level_of(odds)
    return found


@inlined
def _mixture(components: F32, chosen: I64, mixtures: F32, token: int, level: int) -> Any:
    mixed = load(mixtures, 0, REGIMES) * 0
    for part in range(COMPONENTS):
        weights = load(mixtures, token * COMPONENTS + part, REGIMES)
        mixed = mixed + weights * components[chosen[token, part], level]
    return mixed


@kernel
def _ratios(levels: U8, components: F32, chosen: I64, mixtures: F32, hypotheses: F32) -> F32:
    """Works on all regimes at once, as one vector."""
    lanes, length, _ = levels.shape
    found = np.empty((lanes, length, REGIMES), np.float32)
    # Calibration has more lanes than there are levels, so a token's mixture at each is kept.
    mixed = np.empty((LEVELS, REGIMES), np.float32)
    mixed_for = np.full(LEVELS, -1)  # the token
    for token in range(length):
        first_hypothesis = token * (HYPOTHESES + 1)
        for lane in range(lanes):
            ratio = load(hypotheses, first_hypothesis + HYPOTHESES, REGIMES)
            for hypothesis in range(HYPOTHESES):
                level = levels[lane, token, hypothesis]
                if mixed_for[level] != token:
                    mixed_for[level] = token
                    store(mixed, level, _mixture(components, chosen, mixtures, token, level))
                chance = load(hypotheses, first_hypothesis + hypothesis, REGIMES)
                ratio = ratio + load(mixed, level, REGIMES) * chance
            store(found, lane * length + token, ratio)
    return found


def ratios(levels: U8, text: ContextPrior) -> F32:
    mixtures = np.ascontiguousarray(text.mixtures, np.float32)
    hypotheses = np.ascontiguousarray(text.hypotheses, np.float32)
    return _ratios(levels, text.components, text.chosen, mixtures, hypotheses)


@kernel
def _log_evidence(
    ratios: F32, shares: F64, starts: F64, ends: F64, pauses: F64, resumes: F64
) -> F64:
    """Works on all regimes at once, as one vector."""
    lanes, length, _ = ratios.shape
    found = np.empty(lanes)
    totals = np.empty(REGIMES)
    share = load(shares, 0, REGIMES)
    limit = share * 0 + _RESCALED_ABOVE
    for lane in range(lanes):
        running = paused = ended = share * 0
        # All masses are counted in units of e^log_unit, lest they overflow. What underflows in
        # return is lost, and can only lower the evidence.
        log_unit = 0.0
        one = 1.0
        for token in range(length):
            pausing = running * load(pauses, token, REGIMES)
            resuming = paused * load(resumes, token, REGIMES)
            paused = paused + pausing - resuming
            mass = running - pausing + resuming + share * (one * starts[token])
            running = mass * widened(load(ratios, lane * length + token, REGIMES))
            ended = ended + running * ends[token]
            if any_less(limit, running):
                running = running * (1 / _RESCALED_ABOVE)
                paused = paused * (1 / _RESCALED_ABOVE)
                ended = ended * (1 / _RESCALED_ABOVE)
                one /= _RESCALED_ABOVE
                log_unit += math.log(_RESCALED_ABOVE)
        store(totals, 0, ended)
        found[lane] = math.log(totals.sum()) + log_unit
    return found


def log_evidence(ratios: F32, text: ContextPrior) -> F64:
    shares, pauses, resumes = (
        np.ascontiguousarray(each, np.float64) for each in (text.shares, text.pauses, text.resumes)
    )
    by_token = np.ascontiguousarray(ratios, np.float32)
    return _log_evidence(by_token, shares, text.starts, text.ends, pauses, resumes)
