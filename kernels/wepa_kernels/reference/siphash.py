"""SipHash-2-4 with 128 bits of output (Aumasson and Bernstein, 2012), for messages of 24 bytes."""

from collections.abc import Sequence

from wepa_kernels.layout import SIPHASH_START

_ALL = 2**64 - 1


def _rotated(value: int, bits: int) -> int:
    return (value << bits | value >> (64 - bits)) & _ALL


def _rounds(v: list[int], count: int) -> None:
    for _ in range(count):
        v[0] = (v[0] + v[1]) & _ALL
        v[1] = _rotated(v[1], 13) ^ v[0]
        v[0] = _rotated(v[0], 32)
        v[2] = (v[2] + v[3]) & _ALL
        v[3] = _rotated(v[3], 16) ^ v[2]
        v[0] = (v[0] + v[3]) & _ALL
        v[3] = _rotated(v[3], 21) ^ v[0]
        v[2] = (v[2] + v[1]) & _ALL
        v[1] = _rotated(v[1], 17) ^ v[2]
        v[2] = _rotated(v[2], 32)


def _joined(words: Sequence[int]) -> list[int]:
    """Pairs of 32-bit words as 64-bit ones, the low half first."""
    return [int(low) | int(high) << 32 for low, high in zip(words[::2], words[1::2], strict=True)]


def siphash(key: Sequence[int], message: Sequence[int]) -> list[int]:
    """Four 32-bit words of key and six of message -> four of output. All are little-endian."""
    v = [start ^ half for start, half in zip(SIPHASH_START, _joined(key) * 2, strict=True)]
    v[1] ^= 0xEE  # asks for 128 bits
    length_block = 4 * len(message) << 56
    for block in (*_joined(message), length_block):
        v[3] ^= block
        _rounds(v, 2)
        v[0] ^= block
    output = []
    for index, flag in ((2, 0xEE), (1, 0xDD)):
        v[index] ^= flag
        _rounds(v, 4)
        half = v[0] ^ v[1] ^ v[2] ^ v[3]
        output += [half & 0xFFFFFFFF, half >> 32]
    return output
