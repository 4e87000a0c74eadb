"""The test without alignment. It is so little work that a detector on a GPU runs it here too."""

import math
import secrets
from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.simd import any_less, bits_of_float, flush_denormals, load, store
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import (
    COMPONENTS,
    F32,
    F64,
    HYPOTHESES,
    I64,
    JOINED,
    LEVELS,
    LOWEST_RACE_OCTAVE,
    ONE_ANSWER,
    REGIMES,
    TRACKS,
    U8,
    U32,
    ContextPrior,
    Flags,
)

# No result depends on this. It is random so that nobody can write a text whose contexts collide.
_MULTIPLIER = np.uint64(secrets.randbits(64) | 1)
# A token changes the sum of all masses by a factor between 1e-4 and 1e5, so float32 holds them.
_RESCALE_EVERY = 4
_RESCALED_BEYOND = 1e12
_CELLS_AT_ONCE = 2**13  # whose ratios then stay in the cache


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
    found = np.zeros((2, len(tokens)), np.int64)
    for token in range(len(tokens)):
        hashed = np.uint64(0)
        for offset in range(size):
            hashed = (
                hashed ^ hashed >> np.uint64(32) ^ np.uint64(padded[token + offset])
            ) * multiplier
        place = np.int64(hashed >> np.uint64(64 - bits))
        while latest[place] >= 0 and not _same_context(padded, latest[place], token, size):
            place = (place + 1) & (len(latest) - 1)
        if latest[place] >= 0:
            found[0, token] = found[0, latest[place]] + 1
        found[1, token] = latest[place]
        latest[place] = token
    return found


def earlier(tokens: I64, size: int) -> I64:
    return _earlier(tokens, size, _MULTIPLIER)


@kernel
def _earlier_by_size(tokens: I64, longest: int, multiplier: np.uint64) -> I64:
    extended = np.append(tokens, 0)
    found = np.empty((2, longest, len(extended)), np.int64)
    for size in range(longest):
        found[:, size] = _earlier(extended, size + 1, multiplier)
    return found


def earlier_by_size(tokens: I64, longest: int) -> I64:
    """[2, longest, tokens + 1]: `earlier` for each size from 1 up, and at the text's end too."""
    return _earlier_by_size(tokens, longest, _MULTIPLIER)


@kernel
def context_words(secret: U32, lanes: int, states: U32, racers: I64, offered: Flags) -> U32:
    words = np.zeros((len(states), lanes, HYPOTHESES, racers.shape[1]), np.uint32)
    k0, k1 = joined(secret[0], secret[1]), joined(secret[2], secret[3])
    for token, hypothesis in np.ndindex(offered.shape):
        if not offered[token, hypothesis]:
            continue
        count, a, b, c, d = states[token, hypothesis]
        for lane in range(lanes):
            s0, s1, s2, s3 = siphash(k0, k1, joined(lane, count), joined(a, b), joined(c, d))
            for racer in range(racers.shape[1]):
                its_id = racers[token, racer]
                block = philox(its_id >> 2, 0, s2, s3, s0, s1)
                words[token, lane, hypothesis, racer] = block[its_id & 3]
    return words


@inlined
def _exponential(word: Any) -> float:
    return -math.log((word + 0.5) / 2.0**32)


@inlined
def _level_of(odds: float) -> int:
    """A float's exponent and top three mantissa bits are its level."""
    level = (bits_of_float(np.float32(odds)) >> 20) - (127 + LOWEST_RACE_OCTAVE) * 8
    return min(max(level, 0), LEVELS - 1)


@kernel
def levels(words: U32, weights: F32, offered: Flags) -> U8:
    found = np.zeros(words.shape[:3], np.uint8)
    for token, lane, hypothesis in np.ndindex(found.shape):
        if not offered[token, hypothesis]:
            continue
        speed = 0.0
        for rival in range(weights.shape[2]):
            weight = weights[token, hypothesis, rival]
            if weight > 0:
                speed = max(speed, weight / _exponential(words[token, lane, hypothesis, 1 + rival]))
        odds = _exponential(words[token, lane, hypothesis, 0]) * (speed if speed > 0 else 1.0)
        found[token, lane, hypothesis] = _level_of(odds)
    return found


@inlined
def _mixture(components: F32, chosen: I64, mixtures: F32, token: int, level: int) -> Any:
    mixed = load(mixtures, 0, REGIMES) * 0
    for part in range(COMPONENTS):
        weights = load(mixtures, token * COMPONENTS + part, REGIMES)
        mixed = mixed + weights * components[chosen[token, part], level]
    return mixed


@kernel
def _ratios(
    levels: U8, components: F32, chosen: I64, mixtures: F32, hypotheses: F32, offered: Flags
) -> F32:
    """Works on all regimes at once, as one vector."""
    length, lanes, _ = levels.shape
    found = np.empty((length, lanes, TRACKS, REGIMES), np.float32)
    # Calibration has more lanes than there are levels, so a token's mixture at each is kept.
    mixed = np.empty((LEVELS, REGIMES), np.float32)
    mixed_for = np.full(LEVELS, -1)  # the token
    for token in range(length):
        row_of_one = (token * TRACKS + ONE_ANSWER) * (HYPOTHESES + 1)
        row_of_joined = (token * TRACKS + JOINED) * (HYPOTHESES + 1)
        for lane in range(lanes):
            of_one = load(hypotheses, row_of_one + HYPOTHESES, REGIMES)
            of_joined = load(hypotheses, row_of_joined + HYPOTHESES, REGIMES)
            for hypothesis in range(HYPOTHESES):
                if not offered[token, hypothesis]:
                    continue
                level = levels[token, lane, hypothesis]
                if mixed_for[level] != token:
                    mixed_for[level] = token
                    store(mixed, level, _mixture(components, chosen, mixtures, token, level))
                ratio = load(mixed, level, REGIMES)
                of_one = of_one + ratio * load(hypotheses, row_of_one + hypothesis, REGIMES)
                of_joined = of_joined + ratio * load(
                    hypotheses, row_of_joined + hypothesis, REGIMES
                )
            store(found, (token * lanes + lane) * TRACKS + ONE_ANSWER, of_one)
            store(found, (token * lanes + lane) * TRACKS + JOINED, of_joined)
    return found


def _ratios_of(part: slice, levels: U8, text: ContextPrior) -> F32:
    by_token = text.chosen, text.mixtures, text.hypotheses, text.offered
    return _ratios(
        levels[part], text.components, *(np.ascontiguousarray(a[part]) for a in by_token)
    )


def ratios(levels: U8, text: ContextPrior) -> F32:
    return _ratios_of(slice(None), levels, text)


@inlined
def _rescale(masses: F32, chain: int, log_units: F64) -> None:
    """Bring the sum of a chain's masses back to 1 if it has gone far, and note the new unit."""
    first = chain * masses.shape[1]
    total = load(masses, first, REGIMES)
    for row in range(first + 1, first + masses.shape[1]):
        total = total + load(masses, row, REGIMES)
    limit = total * 0 + _RESCALED_BEYOND
    if any_less(limit, total) or any_less(total * limit, total * 0 + 1):
        for regime in range(REGIMES):
            unit = masses[chain, :, regime].sum()
            log_units[chain, regime] += math.log(unit)
            for row in range(masses.shape[1]):
                masses[chain, row, regime] /= unit


@kernel
def _advance(
    ratios: F32, start: int, seams: tuple[F32, F32, F32, I64], masses: F32, log_units: F64
) -> None:
    """Take each chain through some tokens, on all regimes at once.

    A chain is a composition under a key. `masses` is [chains, rows, REGIMES]: a row for each lane,
    then for waiting, for lying between answers, and for each token of an opening. Masses are
    counted in units of e^log_units. What underflows is lost, and can only lower the evidence.
    """
    begins, ends, follows, tracks = seams
    length, keys, lanes = ratios.shape[:3]
    rows = masses.shape[1]
    opening = rows - lanes - 2
    setting = flush_denormals(True)
    for place in range(length):
        token = start + place
        slot = lanes + 2 + token % opening
        for key, composition in np.ndindex(keys, len(tracks)):
            chain = key * len(tracks) + composition
            first = chain * rows
            running = load(masses, first, REGIMES)
            for lane in range(1, lanes):
                running = running + load(masses, first + lane, REGIMES)
            waiting = load(masses, first + lanes, REGIMES)
            between = load(masses, first + lanes + 1, REGIMES) + running * ends[composition, token]
            beginning = waiting * begins[composition, token] + between * follows[composition, token]
            store(masses, first + lanes, waiting * (1 - begins[composition, token]))
            store(masses, first + lanes + 1, between * (1 - follows[composition, token]))
            opened = beginning
            if token:
                opened = load(masses, first + slot, REGIMES)
                store(masses, first + slot, beginning)
            goes_on = 1 - ends[composition, token]
            for lane in range(lanes):
                mass = load(masses, first + lane, REGIMES) * goes_on + opened * (1 / lanes)
                cell = ((place * keys + key) * lanes + lane) * TRACKS + tracks[composition]
                store(masses, first + lane, mass * load(ratios, cell, REGIMES))
        if token % _RESCALE_EVERY == 0:
            for chain in range(len(masses)):
                _rescale(masses, chain, log_units)
    flush_denormals(setting)


def log_evidence(levels: U8, text: ContextPrior) -> F64:
    length, keys, lanes, _ = levels.shape
    seams = text.seams
    chains = keys * len(seams.tracks)
    masses = np.zeros((chains, lanes + 2 + seams.opening, REGIMES), np.float32)
    masses[:, lanes] = 1
    log_units = np.zeros((chains, REGIMES))
    of_all_keys = levels.reshape(length, keys * lanes, HYPOTHESES)
    at_once = max(1, _CELLS_AT_ONCE // (keys * lanes))
    for start in range(0, length, at_once):
        some = _ratios_of(slice(start, start + at_once), of_all_keys, text)
        by_key = some.reshape(-1, keys, lanes, TRACKS, REGIMES)
        chances = seams.begins, seams.ends, seams.follows, seams.tracks
        _advance(by_key, start, chances, masses, log_units)
    return (np.log(masses.sum(axis=1)) + log_units).reshape(keys, -1, REGIMES)
