"""Array layouts and constants that all back ends share.

Subkeys are uint32 [4, states]: rows 0 and 1 are a state's Philox key, rows 2 and 3 the upper half
of its counter. `bits` is 1 to 32, or `ALL_BITS`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

U8: TypeAlias = NDArray[np.uint8]
U32: TypeAlias = NDArray[np.uint32]
I64: TypeAlias = NDArray[np.int64]
F32: TypeAlias = NDArray[np.float32]
F64: TypeAlias = NDArray[np.float64]

ALL_BITS = 0

PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

# Third counter word of the Philox streams that a request's nonce or a text's seed keys.
START_STREAM, STEP_STREAM, FRESH_STREAM, NULL_STREAM = range(4)

# One record for each request slot.
REQUEST = np.dtype(
    [
        ("states", np.int32),  # 0 leaves the slot's rows untouched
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
    ]
)
LARGEST_LOGIT = 1e30  # +inf becomes this, so that sums stay finite

INSERTION_COST = 2.0  # for a state that the text skips; a token that matches none costs 0

# The likelihood test sees 1 - u on a logarithmic scale: 8 levels an octave, 24 octaves.
LEVELS = 8 * 24 + 1
COMPONENTS = 12  # in a token's mixture
REGIMES = 4  # priors that run side by side, one in each vector lane
JUMP_EVERY = 8  # tokens between the places where an alignment may jump
JUMP_DECAY = 1 - 1 / 32  # a jump's length is geometric with this ratio


@dataclass(frozen=True)
class Alignments:
    """Ragged texts, with the prior over their alignments to the ring."""

    offsets: I64  # [texts + 1] where each text begins in the arrays below
    rows: I64  # [tokens] each token's row of the levels
    mixtures: F32  # [tokens, COMPONENTS, REGIMES] weights of the components below
    components: F32  # [LEVELS, COMPONENTS] likelihood ratio of each noise level
    # [tokens, reach + 1, REGIMES] chance of moving this many states; 0 is an inserted token
    moves: F32
    starts: F32  # [tokens, REGIMES] chance of starting at this token, in one given state
    jumps: F32  # [REGIMES] chance of a jump after each JUMP_EVERY-th token
    # [texts, lines, 3] stretches of the ring, at most one lap long, that an alignment cannot
    # leave: (first state, length, how many of the first states it may start in)
    lines: I64

    @cached_property
    def ratios(self) -> F32:
        """[tokens, LEVELS, REGIMES]"""
        return self.components @ self.mixtures
