"""Instructions that work within one thread. To add one, add a line to `OPERATIONS`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tests.ptx.parsing import Type

Array = NDArray[Any]  # one value for each thread


def doubled(kind: Type) -> Type:
    return np.dtype(f"{kind.kind}{2 * kind.itemsize}")


def flushed(a: Array) -> Array:
    """Subnormal numbers become zero, as under `.ftz`."""
    return a * (np.abs(a) >= 2.0**-126) if a.dtype == np.float32 else a


def convert(a: Array, kind: Type) -> Array:
    if a.dtype.kind != "f" or kind.kind == "f":
        return a.astype(kind)
    limits, exact = np.iinfo(kind), np.nan_to_num(a.astype(np.float64))
    inside = np.maximum(exact, limits.min).astype(kind)
    return np.where(exact >= limits.max, kind.type(limits.max), inside)


def _wide(a: Array, b: Array) -> Array:
    return a.astype(doubled(a.dtype)) * b


def _high(a: Array, b: Array) -> Array:
    product = _wide(a, b) if a.itemsize < 8 else a.astype(object) * b.astype(object)
    return (product >> 8 * a.itemsize).astype(a.dtype)


def _fma(a: Array, b: Array, c: Array) -> Array:
    return (a.astype(np.float64 if a.itemsize < 8 else np.longdouble) * b + c).astype(a.dtype)


def _extreme(pick: np.ufunc, on_bits: np.ufunc, a: Array, b: Array) -> Array:
    """PTX ranks -0.0 below 0.0; in NumPy the order of the arguments would decide."""
    bits = f"u{a.itemsize}"
    return np.where(a == b, on_bits(a.view(bits), b.view(bits)).view(a.dtype), pick(a, b))


def _shift(shift: np.ufunc, a: Array, count: Array) -> Array:
    return shift(a, np.minimum(count, 8 * a.itemsize).astype(a.dtype))


def _joined(low: Array, high: Array) -> Array:
    return high.astype(np.uint64) << 32 | low


def _funnel(low: Array, high: Array, count: Array) -> Array:
    return (_joined(low, high) >> count).astype(np.uint32)


def _extract(a: Array, start: Array, length: Array) -> Array:
    width, start, length = 8 * a.itemsize, start & 255, length & 255
    spare = width - np.minimum(length, width)
    field = _shift(np.left_shift, _shift(np.right_shift, a, start), spare)
    return _shift(np.right_shift, field, spare)


def _insert(field: Array, a: Array, start: Array, length: Array) -> Array:
    ones = ~_shift(np.left_shift, ~np.zeros_like(a), length & 255)
    place = _shift(np.left_shift, ones, start & 255)
    return a & ~place | _shift(np.left_shift, field, start & 255) & place


def _permute(low: Array, high: Array, selectors: Array) -> Array:
    result = np.zeros_like(low)
    for place in range(4):
        selector = selectors >> 4 * place
        byte = _funnel(low, high, 8 * (selector & 7)) & 255
        result |= np.where(selector & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


def _each(function: Callable[[int], int], a: Array) -> Array:
    return np.array([function(value) for value in a.tolist()], np.uint32)


def _either_nan(compare: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    return compare(a, b) | np.isnan(a) | np.isnan(b)


_COMPARISONS: dict[str, Callable[[Array, Array], Array]] = {
    "eq": np.equal,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
ROUNDINGS: dict[str, Callable[[Array], Array]] = {"cvt": np.asarray, "cvt.rni": np.rint}
ROUNDINGS |= {"cvt.rzi": np.trunc, "cvt.rmi": np.floor, "cvt.rpi": np.ceil}

# An instruction's name: its sources' types, and what it computes from them. The types are
# t (the instruction's own), w (twice as wide), u (32 bits, unsigned) and p (a predicate).
OPERATIONS: dict[str, tuple[str, Callable[..., Array]]] = {
    "add": ("tt", np.add),
    "sub": ("tt", np.subtract),
    "mul": ("tt", np.multiply),
    "mul.lo": ("tt", np.multiply),
    "mul.hi": ("tt", _high),
    "mul.wide": ("tt", _wide),
    "mad.lo": ("ttt", lambda a, b, c: a * b + c),
    "mad.wide": ("ttw", lambda a, b, c: _wide(a, b) + c),
    "fma": ("ttt", _fma),
    "div": ("tt", lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b),
    "rem": ("tt", np.fmod),
    "neg": ("t", np.negative),
    "abs": ("t", np.abs),
    "min": ("tt", partial(_extreme, np.fmin, np.bitwise_or)),
    "max": ("tt", partial(_extreme, np.fmax, np.bitwise_and)),
    "ex2": ("t", np.exp2),
    "lg2": ("t", np.log2),
    "rcp": ("t", np.reciprocal),
    "sqrt": ("t", np.sqrt),
    "and": ("tt", np.bitwise_and),
    "or": ("tt", np.bitwise_or),
    "xor": ("tt", np.bitwise_xor),
    "not": ("t", np.invert),
    "shl": ("tu", partial(_shift, np.left_shift)),
    "shr": ("tu", partial(_shift, np.right_shift)),
    "shf.l.wrap": ("ttu", lambda a, b, count: _funnel(a, b, 32 - (count & 31))),
    "shf.r.wrap": ("ttu", lambda a, b, count: _funnel(a, b, count & 31)),
    "bfe": ("tuu", _extract),
    "bfi": ("ttuu", _insert),
    "prmt": ("ttu", _permute),
    "popc": ("t", partial(_each, int.bit_count)),
    "clz": ("t", lambda a: 8 * a.itemsize - _each(int.bit_length, a)),
    "selp": ("ttp", lambda a, b, first: np.where(first, a, b)),
    "setp.nan": ("tt", lambda a, b: np.isnan(a) | np.isnan(b)),
    "setp.num": ("tt", lambda a, b: (a == a) & (b == b)),
    **{f"setp.{name}": ("tt", test) for name, test in _COMPARISONS.items()},
    **{f"setp.{name}u": ("tt", partial(_either_nan, test)) for name, test in _COMPARISONS.items()},
}
