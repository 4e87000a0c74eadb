"""Finding reports in what people save and send: a result, a table of them, or a mail."""

import contextlib
import json
import re

import jwt

from wepa_serve.reports import signing
from wepa_serve.reports.sources import Source

# What a mail puts in: spaces, line ends, quote marks after them, and quoted-printable's = before.
_WRAPPING = re.compile(r"=?[\r\n][>\s]*|\s")
# A header that begins {"alg", a payload, and the 64 bytes of an Ed25519 signature
_SIGNED = re.compile(r"eyJhbGci[\w-]{0,400}\.[\w-]+\.[\w-]{86}", re.ASCII)
_MAX_KEY_BYTES = 2**16


def _is_report(signed: str) -> bool:
    with contextlib.suppress(jwt.PyJWTError, ValueError, RecursionError):
        return jwt.get_unverified_header(signed).get("typ") == signing.REPORT_TYPE
    return False


def _unwrapped(content: bytes) -> str:
    return _WRAPPING.sub("", "\n" + signing.decoded(content))


def reports_in(content: bytes) -> list[str]:
    """All reports in a file. If it has none, whatever stands in a report's place.

    An answer of the HTTP API that has a pool stands for the pool's report alone.
    """
    with contextlib.suppress(signing.BadReport):
        if _SIGNED.fullmatch(only := signing.report_in(content)):
            return [only]
    found = filter(_is_report, _SIGNED.findall(_unwrapped(content)))
    return list(dict.fromkeys(found)) or [signing.report_in(content)]


def texts_in(content: bytes) -> list[Source]:
    """The texts that the page saves beside their reports, in its table as JSON."""
    with contextlib.suppress(ValueError, TypeError, LookupError, RecursionError):
        rows = json.loads(signing.decoded(content))
        return [
            Source.of_text(f"the saved text of {row['source']}", row["text"])
            for row in rows
            if isinstance(row["text"], str) and row["text"] and "result" in row
        ]
    return []


def is_paperwork(content: bytes) -> bool:
    """Whether a file is a report, a result that holds some, or a public key, and so is no text."""
    if len(content) <= _MAX_KEY_BYTES and signing.public_keys_in(content):
        return True
    text = _unwrapped(content) if b"eyJ" in content.replace(b"\0", b"") else ""
    found = _SIGNED.search(text) if text.startswith(("{", "[")) else _SIGNED.fullmatch(text)
    return found is not None and _is_report(found[0])
