"""Array layouts and constants that all back ends share.

Subkeys are uint32 [4, states]: rows 0 and 1 are a state's Philox key, rows 2 and 3 the upper half
of its counter. `bits` is 1 to 32, or `ALL_BITS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

U8: TypeAlias = NDArray[np.uint8]
U32: TypeAlias = NDArray[np.uint32]
U64: TypeAlias = NDArray[np.uint64]
I32: TypeAlias = NDArray[np.int32]
I64: TypeAlias = NDArray[np.int64]
F32: TypeAlias = NDArray[np.float32]
F64: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]

ALL_BITS = 0

PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

# Third counter word of the Philox streams that a request's nonce or a text's seed keys.
START_STREAM, STEP_STREAM, FRESH_STREAM, NULL_STREAM, PARTING_STREAM = range(5)

# One record for each request slot.
REQUEST = np.dtype(
    [
        ("states", np.int32),  # 0 leaves the slot's rows untouched; 1 for a context key
        ("first_state", np.int32),  # where this key's columns begin in the subkeys
        ("degree", np.int32),
        ("bits", np.int32),
        ("nonce_low", np.uint32),
        ("nonce_high", np.uint32),
        ("origin", np.int32),  # the value of `positions` at the first output token
        ("top_k", np.int32),  # 0 for none
        ("temperature", np.float32),
        ("log_min_p", np.float32),  # -inf for none
        ("top_p", np.float32),
        # The rest is for a context key. Row r of the logits then takes its subkey from column
        # -1 - r, where `contexts.fill` has put it.
        ("lanes", np.int32),  # 0 for a ring
        ("lane", np.int32),
        ("fresh_start", np.int32),  # so many positions of an answer have noise from the nonce
        ("fresh_share", np.uint32),  # and this many in 2^32 of the others
        ("secret_0", np.uint32),  # SipHash's key, as four words
        ("secret_1", np.uint32),
        ("secret_2", np.uint32),
        ("secret_3", np.uint32),
    ]
)
SECRET_FIELDS = "secret_0", "secret_1", "secret_2", "secret_3"
LARGEST_LOGIT = 1e30  # +inf becomes this, so that sums stay finite

# A context key's state is a lane and these five words: a count, then the tokens of the context from
# the latest back. A context of fewer than four tokens is filled up with NO_TOKEN.
SHORTEST_CONTEXT = 2
LONGEST_CONTEXT = 4
CONTEXT_WORDS = 1 + LONGEST_CONTEXT
NO_TOKEN = 0xFFFFFFFF
FRESH_LANE = 0xFFFFFFFF  # stands for the lane where a position's noise comes from the nonce

# The four constants that SipHash's state starts from: "somepseudorandomlygeneratedbytes"
SIPHASH_START = 0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573

# Constants of vLLM's own watermark: one enters a context's digest, and one each token's key.
VLLM_CONTEXT_TAG = 0x574D4358
VLLM_TOKEN_TAG = 0x574D544B

Array = TypeVar("Array")


@dataclass(frozen=True)
class History(Generic[Array]):
    """The tokens before each row of the logits. All are int32, on the host or on the device.

    The last token before a row has the index `positions[row]`, so that output begins at the index
    `origin + 1`. Under speculation a request has several rows in a run, and `tokens` lacks its
    draft tokens.
    """

    tokens: Array  # [slots, any]
    drafts: Array  # [rows] the last token before each row; read only where that is a draft
    depths: Array  # [rows] how many draft tokens stand before each row
    markers: Array  # from `marker_table`


def marker_table(markers: Sequence[Sequence[int]]) -> I32:
    """[markers, longest] the runs of tokens that end reasoning.

    Each goes from its last token back, and is filled up with -1.
    """
    table = np.full((len(markers), max(map(len, markers), default=1)), -1, np.int32)
    for row, marker in zip(table, markers, strict=True):
        row[: len(marker)] = marker[::-1]
    return table


INSERTION_COST = 2.0  # for a state that the text skips; a token that matches none costs 0

# The likelihood test sees noise on a logarithmic scale: 8 levels an octave, 24 octaves.
LEVELS = 8 * 24 + 1
LOWEST_RACE_OCTAVE = -17  # a race's levels span the odds from 2^-17 to 2^7
COMPONENTS = 12  # in a token's mixture
REGIMES = 8  # priors that run side by side, one in each vector lane

# What an alignment may do before a token, beside its ordinary move. It may PAUSE, to pass over a
# sentence that was put in, and later RESUME. Unless it is paused, it may then skip some states.
SHORT_JUMP, LONG_JUMP, PAUSE, RESUME = range(4)
SHORT_JUMP_STATES = 4  # a short jump skips from 1 to this many, evenly
JUMP_DECAY = 1 - 1 / 32  # a long jump's length is geometric with this ratio


@dataclass(frozen=True)
class Alignments:
    """Ragged texts, with the prior over their alignments to the ring."""

    offsets: I64  # [texts + 1] where each text begins in the arrays below
    rows: I64  # [tokens] each token's row of the levels
    components: F32  # [any, LEVELS] likelihood ratios of the noise levels
    chosen: I64  # [tokens, COMPONENTS] which of the components each token mixes
    mixtures: F32  # [tokens, COMPONENTS, REGIMES] and with what weights
    # [tokens, reach + 1, REGIMES] chance of moving this many states; 0 is an inserted token
    moves: F32
    starts: F32  # [tokens, REGIMES] chance of starting at this token, in one given state
    # [tokens, 4, REGIMES] chances of SHORT_JUMP to RESUME; all 0 unless LONG_JUMP is possible
    jumps: F32
    # [texts, lines, 3] stretches of the ring, at most one lap long, that an alignment cannot
    # leave: (first state, length, how many of the first states it may start in)
    lines: I64

    @cached_property
    def ratios(self) -> F32:
        """[tokens, LEVELS, REGIMES]"""
        return self.components[self.chosen].transpose(0, 2, 1) @ self.mixtures


@dataclass(frozen=True)
class Proposals:
    """Alignments that calibration drew from the prior, with the noise planted on them."""

    states: I64  # [draws, tokens] on the line; -1 for a token that meets no state
    levels: I64  # [draws, tokens]
    log_weights: F64  # [draws] of each alignment alone, which is a lower bound on log E

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, part: slice | np.ndarray) -> "Proposals":
        return Proposals(self.states[part], self.levels[part], self.log_weights[part])


# A test without alignment offers each token this many states, one of which may have marked it.
GUESSES = 3
# How it judges which one: as if the text were one answer, or as if others stood before the token's.
ONE_ANSWER, JOINED = range(2)
TRACKS = 2
DIGEST_MULTIPLIER = 0x9E3779B97F4A7C15  # for `claims`
LEAST_FREE_WEIGHT = 0.3  # of a token's rivals, without which its race is given up


@dataclass(frozen=True)
class Seams:
    """Priors over where a text's answers begin and end, for several compositions side by side.

    Each is a Markov chain over the tokens. Before a token, an answer that runs may end. Then one
    may begin, in some lane. Unless that is at the first token, it has `opening` unmarked tokens.
    """

    begins: F32  # [compositions, tokens] the chance that the first answer begins, if it has not yet
    ends: F32  # [compositions, tokens] that a running answer ends
    follows: F32  # [compositions, tokens] that another begins, if the last has ended
    tracks: I64  # [compositions] ONE_ANSWER or JOINED
    lanes: F32  # [compositions, lanes] the chance that an answer takes each
    opening: int


@dataclass(frozen=True)
class ContextPrior:
    """One text, with the prior over which of its tokens carry a mark, and in which state."""

    components: F32  # [any, LEVELS] likelihood ratios of the levels
    chosen: I64  # [tokens, COMPONENTS] which of the components each token mixes
    mixtures: F32  # [tokens, COMPONENTS, REGIMES] and with what weights
    # [tokens, TRACKS, GUESSES + 1, REGIMES] chance that each marked the token, then that none did
    guesses: F32
    offered: Flags  # [tokens, GUESSES] the others have the chance 0, and their noise is not read
    seams: Seams


@dataclass(frozen=True)
class ScreenedTexts:
    """Ragged texts, as the screen of many context keys takes them."""

    offsets: I64  # [texts + 1] where each text begins in the arrays below
    tokens: I64
    states: U32  # [tokens, CONTEXT_WORDS] each token's own
    nats: F32  # [tokens] the evidence to expect of each
    lines: Flags  # [tokens] whether each begins a line
