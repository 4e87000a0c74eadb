"""Bytes that were read in the wrong way: by another encoding, or by the wrong tokenizer class."""

import re
from functools import cache

from wepa_vllm.detection.text.originals.spelling import SURE, Change, Edit, TokenCount, edits

# What UTF-8 is commonly taken for. Latin-1 is Windows-1252 here, as it is in browsers.
_ENCODINGS = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp437")
_NON_ASCII = re.compile(r"[^\0-\x7f]")
_UTF_8 = re.compile(  # of bytes that stand as the characters of the same numbers
    r"(?:[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}){1,8}"
)
_TWO_IN_A_ROW = re.compile(r"[^\0-\x7f]{2}")
_LOOKED_AT = 400  # characters, from the first two of those on
_MOSTLY = 0.7  # of the characters beyond ASCII; some bytes may have been lost
_BYTE_LEVEL_MARKS = re.compile(
    r"[\xa1-\xac\xae-\u0143][\xa1-\xac\xae-\xbf\u0122-\u0143]{0,3}"  # a byte, and those that go on
)
_SENTENCEPIECE_MARKS = re.compile(r"\u2581|(?:<0x[0-9A-F]{2}>){1,32}")


class _ToBytes(dict[int, int]):
    def __missing__(self, character: int) -> int:
        return character if character < 0x80 else 0xFFFD


@cache
def _to_bytes(encoding: str) -> _ToBytes:
    """A table for `str.translate`: each character's byte. Control characters keep their own."""
    table = _ToBytes({byte: byte for byte in range(0xA0)})
    for byte in range(0x80, 0x100):
        if character := bytes([byte]).decode(encoding, "ignore"):
            table[ord(character)] = byte
    return table


def _decoded(as_bytes: str) -> list[Edit]:
    return edits(
        _UTF_8, lambda match: match[0].encode("latin-1").decode(errors="replace"), as_bytes
    )


def _share_decoded(text: str, encoding: str) -> float:
    decoded = sum(map(len, _UTF_8.findall(text.translate(_to_bytes(encoding)))))
    return decoded / len(_NON_ASCII.findall(text))


def wrong_encoding(text: str, _: TokenCount) -> Change | None:
    """Decode UTF-8 that was read in an encoding of one byte a character."""
    if text.isascii() or not (first := _TWO_IN_A_ROW.search(text)):
        return None
    sample = text[first.start() : first.start() + _LOOKED_AT]
    encoding = max(_ENCODINGS, key=lambda each: _share_decoded(sample, each))
    if _share_decoded(sample, encoding) < _MOSTLY:
        return None
    found = _decoded(text.translate(_to_bytes(encoding)))
    is_plain = len(found) > 2 or encoding == _ENCODINGS[0]
    return Change("UTF-8 read in another encoding", SURE if is_plain else 0.1, found)


@cache
def _byte_level_table() -> dict[int, int]:
    """Byte-level tokenizers write the bytes that do not print as the characters from U+0100 on."""
    hidden = [*range(0x21), *range(0x7F, 0xA1), 0xAD]
    return {0x100 + number: byte for number, byte in enumerate(hidden)}


def _from_byte_level(match: re.Match[str]) -> str:
    return match[0].translate(_byte_level_table()).encode("latin-1").decode(errors="replace")


def _from_sentencepiece(match: re.Match[str]) -> str:
    if match[0] == "\u2581":
        return " "
    return bytes.fromhex(re.sub(r"<0x|>", "", match[0])).decode(errors="replace")


def token_marks(text: str, _: TokenCount) -> Change | None:
    """Turn a tokenizer's own signs for spaces, line ends and bytes back into those."""
    if text.isascii():
        return None
    undone = "a tokenizer's marks for spaces and bytes"
    spaces = text.count(" ")
    if text.count("\u0120") + text.count("\u010a") > spaces:
        return Change(undone, SURE, edits(_BYTE_LEVEL_MARKS, _from_byte_level, text))
    if text.count("\u2581") > spaces:
        return Change(undone, SURE, edits(_SENTENCEPIECE_MARKS, _from_sentencepiece, text))
    return None
