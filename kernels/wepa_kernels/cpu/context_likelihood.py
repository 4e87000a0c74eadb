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
    CONTEXT_WORDS,
    F32,
    F64,
    GUESSES,
    I64,
    JOINED,
    LEVELS,
    LOWEST_RACE_OCTAVE,
    ONE_ANSWER,
    REGIMES,
    TRACKS,
    U8,
    U32,
    U64,
    ContextPrior,
    Flags,
)

# No result depends on this. It is random so that nobody can write a text whose contexts collide.
_MULTIPLIER = np.uint64(secrets.randbits(64) | 1)
# A token changes the sum of all masses by a factor between 1e-4 and 1e5, so float32 holds them.
_RESCALE_EVERY = 4
_RESCALED_BEYOND = 1e12
# The rows of a chain's masses: the sum of its lanes, before the first answer, and between two.
# Then comes one for each token of an opening, and last one for each lane.
_RUNNING, _WAITING, _BETWEEN, _OPENING = range(4)

_Text = tuple[F32, I64, F32, F32]  # a ContextPrior's components, chosen, mixtures and guesses
_Seams = tuple[F32, F32, F32, I64, F32, int]  # the fields of Seams


@inlined
def _same_context(padded: I64, one: int, other: int, size: int) -> bool:
    same = True
    for offset in range(size):
        same &= padded[one + offset] == padded[other + offset]
    return same


@kernel
def _earlier(tokens: I64, size: int, multiplier: np.uint64, may_repeat: Flags) -> I64:
    padded = np.full(size + len(tokens), -1, np.int64)
    padded[size:] = tokens
    bits = 1
    while 1 << bits < 2 * len(tokens):
        bits += 1
    latest = np.full(1 << bits, -1, np.int64)  # a hash table of the last token with each context
    found = np.zeros((2, len(tokens)), np.int64)
    found[1] = -1
    for token in may_repeat.nonzero()[0]:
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
    return _earlier(tokens, size, _MULTIPLIER, np.ones(len(tokens), np.bool_))


@kernel
def _earlier_by_size(tokens: I64, longest: int, multiplier: np.uint64) -> I64:
    extended = np.append(tokens, 0)
    found = np.empty((2, longest, len(extended)), np.int64)
    may_repeat = np.ones(len(extended), np.bool_)
    for size in range(longest):
        found[:, size] = _earlier(extended, size + 1, multiplier, may_repeat)
        # A context can stand twice only where its shorter form does.
        for place, last in enumerate(found[1, size]):
            may_repeat[place] = last >= 0
            if last >= 0:
                may_repeat[last] = True
    return found


def earlier_by_size(tokens: I64, longest: int) -> I64:
    """[2, longest, tokens + 1]: `earlier` for each size from 1 up, and at the text's end too."""
    return _earlier_by_size(tokens, longest, _MULTIPLIER)


@kernel
def subkeys_of(secret: U32, lane: int, states: U32) -> U64:
    """[CONTEXT_WORDS, states] -> [2, states] of two words each, in a loop that LLVM vectorises."""
    k0, k1 = joined(secret[0], secret[1]), joined(secret[2], secret[3])
    count, a, b, c, d = states[0], states[1], states[2], states[3], states[4]
    halves = np.empty((2, len(count)), np.uint64)
    for n in range(len(count)):
        s0, s1, s2, s3 = siphash(
            k0, k1, joined(lane, count[n]), joined(a[n], b[n]), joined(c[n], d[n])
        )
        halves[0, n] = joined(s0, s1)
        halves[1, n] = joined(s2, s3)
    return halves


@kernel
def words_of(subkeys: U64, ids: I64) -> U32:
    """The word of one token in each state."""
    words = np.empty(len(ids), np.uint32)
    half = np.uint64(32)
    for n in range(len(ids)):
        key, counter = subkeys[0, n], subkeys[1, n]
        w0, w1, w2, w3 = philox(ids[n] >> 2, 0, counter, counter >> half, key, key >> half)
        of_low_pair = w1 if ids[n] & 1 else w0
        of_high_pair = w3 if ids[n] & 1 else w2
        words[n] = of_high_pair if ids[n] & 2 else of_low_pair
    return words


@kernel
def context_words(secret: U32, lanes: int, states: U32, racers: I64, offered: Flags) -> U32:
    tokens, guesses = offered.nonzero()
    of_cells = np.empty((CONTEXT_WORDS, len(tokens)), np.uint32)
    ids = np.empty((racers.shape[1], len(tokens)), np.int64)
    for cell, token in enumerate(tokens):
        for word in range(CONTEXT_WORDS):
            of_cells[word, cell] = states[token, guesses[cell], word]
        for racer in range(len(ids)):
            ids[racer, cell] = racers[token, racer]
    words = np.zeros((len(states), lanes, GUESSES, len(ids)), np.uint32)
    for lane in range(lanes):
        subkeys = subkeys_of(secret, lane, of_cells)
        for racer in range(len(ids)):
            for cell, word in enumerate(words_of(subkeys, ids[racer])):
                words[tokens[cell], lane, guesses[cell], racer] = word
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
    for token, lane, guess in np.ndindex(found.shape):
        if not offered[token, guess]:
            continue
        speed = 0.0
        for rival in range(weights.shape[2]):
            weight = weights[token, guess, rival]
            if weight > 0:
                speed = max(speed, weight / _exponential(words[token, lane, guess, 1 + rival]))
        odds = _exponential(words[token, lane, guess, 0]) * (speed if speed > 0 else 1.0)
        found[token, lane, guess] = _level_of(odds)
    return found


@inlined
def _mixture(text: _Text, token: int, level: int) -> Any:
    components, chosen, mixtures, _ = text
    mixed = load(mixtures, 0, REGIMES) * 0
    for part in range(COMPONENTS):
        weights = load(mixtures, token * COMPONENTS + part, REGIMES)
        mixed = mixed + weights * components[np.uint64(chosen[token, part]), np.uint64(level)]
    return mixed


@inlined
def _fill_ratios(found: F32, levels: U8, text: _Text, token: int, mixed: F32) -> None:
    """One token's ratios, [lanes, TRACKS, REGIMES]. All regimes go at once, as one vector.

    `mixed` is [LEVELS, REGIMES], and gets the token's mixture at the levels that it has.
    """
    guesses = text[3]
    lanes = levels.shape[1]
    if lanes * GUESSES > LEVELS:  # as in calibration
        for level in range(LEVELS):
            store(mixed, level, _mixture(text, token, level))
    else:
        for cell in np.ndindex(lanes, GUESSES):
            its_level = levels[token, cell[0], cell[1]]
            store(mixed, its_level, _mixture(text, token, its_level))
    row_of_one = (token * TRACKS + ONE_ANSWER) * (GUESSES + 1)
    row_of_joined = (token * TRACKS + JOINED) * (GUESSES + 1)
    for lane in range(lanes):
        of_one = load(guesses, row_of_one + GUESSES, REGIMES)
        of_joined = load(guesses, row_of_joined + GUESSES, REGIMES)
        for guess in range(GUESSES):
            ratio = load(mixed, levels[token, lane, guess], REGIMES)
            of_one = of_one + ratio * load(guesses, row_of_one + guess, REGIMES)
            of_joined = of_joined + ratio * load(guesses, row_of_joined + guess, REGIMES)
        store(found, lane * TRACKS + ONE_ANSWER, of_one)
        store(found, lane * TRACKS + JOINED, of_joined)


@kernel
def _ratios(levels: U8, text: _Text) -> F32:
    length, lanes, _ = levels.shape
    found = np.empty((length, lanes, TRACKS, REGIMES), np.float32)
    mixed = np.empty((LEVELS, REGIMES), np.float32)
    for token in range(length):
        _fill_ratios(found[token], levels, text, token, mixed)
    return found


def _arrays(text: ContextPrior) -> _Text:
    chosen, mixtures, guesses = map(
        np.ascontiguousarray, (text.chosen, text.mixtures, text.guesses)
    )
    return text.components, chosen, mixtures, guesses


def ratios(levels: U8, text: ContextPrior) -> F32:
    return _ratios(levels, _arrays(text))


@inlined
def _total(masses: F32, chain: int, first_lane: int) -> Any:
    first = chain * masses.shape[1]
    total = load(masses, first, REGIMES)
    for row in range(first + 1, first + first_lane):
        total = total + load(masses, row, REGIMES)
    return total


@inlined
def _rescale(masses: F32, chain: int, total: Any, log_units: F64) -> None:
    """Bring the sum of a chain's masses back to 1, and note the new unit."""
    unit = np.empty(REGIMES, np.float32)
    store(unit, 0, total)
    log_units[chain] += np.log(unit)
    for row in range(chain * masses.shape[1], (chain + 1) * masses.shape[1]):
        store(masses, row, load(masses, row, REGIMES) / total)


@inlined
def _advance(masses: F32, ratios: F32, seams: _Seams, token: int, composition: int) -> None:
    """Take one composition's chains through a token."""
    begins, ends, follows, tracks, of_lanes, opening = seams
    keys = len(masses) // len(tracks)
    lanes = len(ratios) // keys
    rows = masses.shape[1]
    beginning_chance = begins[composition, token]
    ending_chance = ends[composition, token]
    following_chance = follows[composition, token]
    track = tracks[composition]
    slot = _OPENING + token % opening
    one = np.float32(1)  # a plain 1 would make the differences doubles
    for key in range(keys):
        first = (composition * keys + key) * rows
        running = load(masses, first + _RUNNING, REGIMES)
        waiting = load(masses, first + _WAITING, REGIMES)
        between = load(masses, first + _BETWEEN, REGIMES) + running * ending_chance
        beginning = waiting * beginning_chance + between * following_chance
        store(masses, first + _WAITING, waiting * (one - beginning_chance))
        store(masses, first + _BETWEEN, between * (one - following_chance))
        opened = beginning
        if token:
            opened = load(masses, first + slot, REGIMES)
            store(masses, first + slot, beginning)
        running = running * 0
        for lane in range(lanes):
            row = first + _OPENING + opening + lane
            mass = load(masses, row, REGIMES) * (one - ending_chance)
            mass = mass + opened * of_lanes[composition, lane]
            mass = mass * load(ratios, (key * lanes + lane) * TRACKS + track, REGIMES)
            store(masses, row, mass)
            running = running + mass
        store(masses, first + _RUNNING, running)


@kernel
def _log_evidence(levels: U8, keys: int, text: _Text, seams: _Seams) -> F64:
    """[chains, REGIMES], where a chain is a composition under a key.

    Masses are counted in units of e^log_units. What underflows is lost, and can only lower the
    evidence.
    """
    tracks, _, opening = seams[3:]
    length, lanes_of_all, _ = levels.shape
    chains = len(tracks) * keys
    first_lane = _OPENING + opening
    masses = np.zeros((chains, first_lane + lanes_of_all // keys, REGIMES), np.float32)
    masses[:, _WAITING] = 1
    log_units = np.zeros((chains, REGIMES))
    mixed = np.empty((LEVELS, REGIMES), np.float32)
    ratios = np.empty((lanes_of_all, TRACKS, REGIMES), np.float32)
    setting = flush_denormals(True)
    for token in range(length):
        _fill_ratios(ratios, levels, text, token, mixed)
        for composition in range(len(tracks)):
            _advance(masses, ratios, seams, token, composition)
        for chain in range(chains if token % _RESCALE_EVERY == 0 else 0):
            total = _total(masses, chain, first_lane)
            limit = total * 0 + _RESCALED_BEYOND
            if any_less(limit, total) or any_less(total * limit, total * 0 + 1):
                _rescale(masses, chain, total, log_units)
    flush_denormals(setting)
    totals = np.empty((chains, REGIMES), np.float32)
    for chain in range(chains):
        store(totals, chain, _total(masses, chain, first_lane))
    return np.log(totals) + log_units


def log_evidence(levels: U8, text: ContextPrior) -> F64:
    length, keys, lanes, _ = levels.shape
    of_all_keys = levels.reshape(length, keys * lanes, GUESSES)
    seams = text.seams
    chances = seams.begins, seams.ends, seams.follows, seams.tracks, seams.lanes, seams.opening
    found: F64 = _log_evidence(of_all_keys, keys, _arrays(text), chances)
    return found.reshape(-1, keys, REGIMES).transpose(1, 0, 2)
