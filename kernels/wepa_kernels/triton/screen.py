"""`reference.screen` on the device. A thread follows one text in one lane of one key."""

import numpy as np
import torch
import triton
import triton.language as tl

from wepa_kernels.layout import CONTEXT_WORDS, F32, U32, ScreenedTexts
from wepa_kernels.reference import screen as reference
from wepa_kernels.triton.noise import philox
from wepa_kernels.triton.runtime import device, upload
from wepa_kernels.triton.siphash import joined, siphash

_THREADS = 128
LAUNCH = {"num_warps": _THREADS // 32}

WORDS = tl.constexpr(CONTEXT_WORDS)
D2, D8, D32, D256 = map(tl.constexpr, reference.DENSITIES)
MOST_FREE = tl.constexpr(reference.MOST_FREE)
MOST_MASS = tl.constexpr(reference.MOST_MASS)
# A row for each chain, with these columns. BEGINS and ENDS have two each.
MARKED, UNMARKED, LEAST_UNMARKED, LEAST_FREE, FREE_PER_NAT, FORGOTTEN = map(tl.constexpr, range(6))
BEGINS, ENDS, COLUMNS = map(tl.constexpr, (6, 8, 10))
_CHAINS = np.column_stack(
    [
        reference.SHARES * reference.STARTS_MARKED,
        reference.SHARES * (1 - reference.STARTS_MARKED),
        reference.SHARES * reference.LEAST_UNMARKED,
        reference.LEAST_FREE,
        reference.FREE_PER_NAT,
        reference.FORGOTTEN,
        *reference.BEGINS,
        *reference.ENDS,
    ]
).astype(np.float32)


@triton.jit
def _ratios(
    k0: tl.tensor,
    k1: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    third: tl.tensor,
    token: tl.tensor,
) -> tl.tensor:
    """The density of a free choice's noise, in the state that these three blocks stand for."""
    lower, upper = siphash(k0, k1, first, second, third)
    group = (lower * 0).to(tl.int32) + (token >> 2).to(tl.int32)
    a, b, c, d = philox(group, 0, upper, upper >> 32, lower, lower >> 32)
    odd = (token & 1) == 1
    word = tl.where((token & 2) == 2, tl.where(odd, d, c), tl.where(odd, b, a))
    u = (word >> 8).to(tl.float32) * 2.0**-24
    u_2 = u * u
    u_8 = (u_2 * u_2) * (u_2 * u_2)
    u_32 = (u_8 * u_8) * (u_8 * u_8)
    u_128 = (u_32 * u_32) * (u_32 * u_32)
    return D2 * u_2 + D8 * u_8 + D32 * u_32 + D256 * u_128 * u_128


@triton.jit
def _begin(chain: tl.tensor, weights: tl.tensor) -> tuple[tl.tensor, ...]:
    """A chain's masses: marked [KEYS, LANES], their sum, and unmarked."""
    marked = weights * tl.load(chain + MARKED)
    total = tl.sum(marked, axis=1)
    return marked, total, total * 0 + tl.load(chain + UNMARKED)


@triton.jit
def _advance(
    masses: tl.tuple, chain: tl.tensor, weights: tl.tensor, token: tl.tuple
) -> tuple[tl.tensor, ...]:
    marked, total, unmarked = masses
    own, shortest, nats, opens_line = token
    begins = tl.load(chain + BEGINS + opens_line)
    ends = tl.load(chain + ENDS + opens_line)
    free = tl.minimum(tl.load(chain + LEAST_FREE) + tl.load(chain + FREE_PER_NAT) * nats, MOST_FREE)
    ratio = own + tl.load(chain + FORGOTTEN) * (shortest - own)
    waiting = tl.maximum(unmarked + ends * total, tl.load(chain + LEAST_UNMARKED))
    marked = marked * (1 - ends) + weights * (waiting * begins)[:, None]
    marked = tl.minimum(marked * (1 - free + free * ratio), MOST_MASS)
    return marked, tl.sum(marked, axis=1), waiting * (1 - begins)


@triton.jit(do_not_specialize=["keys", "lane_count"])
def screen_kernel(
    out: tl.tensor,  # float32 [texts, keys]
    secrets: tl.tensor,  # int32 [keys, 4]
    keys: tl.int32,
    lanes: tl.tensor,  # float32 [lane_count]
    lane_count: tl.int32,
    chains: tl.tensor,  # float32 [3, COLUMNS]
    offsets: tl.tensor,  # these as in ScreenedTexts, with `lines` as int32
    tokens: tl.tensor,
    states: tl.tensor,
    nats: tl.tensor,
    lines: tl.tensor,
    KEYS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Grid: (texts, blocks of keys)."""
    text = tl.program_id(0).to(tl.int64)
    key = tl.program_id(1) * KEYS + tl.arange(0, KEYS)
    lane = tl.arange(0, LANES)[None, :] + tl.zeros([KEYS, LANES], tl.int32)
    secret = secrets + 4 * tl.minimum(key, keys - 1)[:, None] + 0 * lane
    k0 = joined(tl.load(secret), tl.load(secret + 1))
    k1 = joined(tl.load(secret + 2), tl.load(secret + 3))
    weights = tl.load(lanes + lane, mask=lane < lane_count, other=0)
    cold = _begin(chains, weights)
    warm = _begin(chains + COLUMNS, weights)
    listed = _begin(chains + 2 * COLUMNS, weights)
    most = tl.zeros([KEYS], tl.float32)
    place = tl.load(offsets + text)
    end = tl.load(offsets + text + 1)
    while place < end:
        state = states + place * WORDS
        token = tl.load(tokens + place)
        context = joined(tl.load(state + 1), tl.load(state + 2))
        third = tl.load(state + 3)
        further = joined(third, tl.load(state + 4))
        own = _ratios(k0, k1, joined(lane, tl.load(state)), context, further, token)
        shortest = own
        if third != -1:  # which is NO_TOKEN
            none = tl.full([], -1, tl.int32)
            shortest = _ratios(k0, k1, joined(lane, lane * 0), context, joined(none, none), token)
        seen = (own, shortest, tl.load(nats + place), tl.load(lines + place))
        cold = _advance(cold, chains, weights, seen)
        warm = _advance(warm, chains + COLUMNS, weights, seen)
        listed = _advance(listed, chains + 2 * COLUMNS, weights, seen)
        most = tl.maximum(most, cold[1] + cold[2] + warm[1] + warm[2] + listed[1] + listed[2])
        place += 1
    tl.store(out + text * keys + key, most, mask=key < keys)


def rough_es(secrets: U32, lanes: F32, texts: ScreenedTexts, threads: int = 1) -> F32:
    count = len(texts.offsets) - 1
    out = torch.empty((count, len(secrets)), dtype=torch.float32, device=device())
    padded_lanes = triton.next_power_of_2(len(lanes))
    keys_at_once = max(1, _THREADS // padded_lanes)
    screen_kernel[count, triton.cdiv(len(secrets), keys_at_once)](
        out,
        upload(secrets),
        len(secrets),
        upload(lanes),
        len(lanes),
        upload(_CHAINS),
        upload(texts.offsets),
        upload(texts.tokens),
        upload(texts.states),
        upload(texts.nats),
        upload(texts.lines.astype(np.int32)),
        KEYS=keys_at_once,
        LANES=padded_lanes,
        **LAUNCH,
    )
    return out.cpu().numpy()
