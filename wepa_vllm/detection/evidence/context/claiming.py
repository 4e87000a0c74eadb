"""The rule that keeps a product valid: it reads no noise value twice.

A value belongs to a lane, a state and a token, and a race reads its rivals' values too. The first
cell that wants a value gets it in all lanes, which depends on no key. A cell that is too late
counts as unmarked.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from wepa_kernels.layout import F32, GUESSES, Flags
from wepa_vllm.detection.evidence.context.prior import Prior

if TYPE_CHECKING:
    from wepa_kernels.cpu.claims import Claims


def _restricted(expected: Prior, offered: Flags, weights: F32) -> Prior:
    text = expected.chain
    tokens, cells = (text.offered & ~offered).nonzero()
    chances = text.guesses.copy()
    np.add.at(chances[:, :, GUESSES], tokens, chances[tokens, :, cells])
    chances[tokens, :, cells] = 0
    return replace(expected, chain=replace(text, guesses=chances, offered=offered), weights=weights)


def claimed(expected: Prior, claims: "Claims") -> Prior:
    """The prior, less the values that were gone. Those that it keeps are gone from now on.

    The states of a single answer come first, so that a text by itself loses none of them.
    """
    states = expected.states
    offered = expected.chain.offered
    take = partial(claims.take, states.digests, expected.racers, expected.weights)
    new, of_new = take(offered & states.is_new)
    others, of_others = take(offered & ~states.is_new)
    return _restricted(expected, new | others, of_new + of_others)
