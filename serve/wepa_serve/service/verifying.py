"""Verifying a report for the page. That needs no API key, so its work is limited.

A file is sent only if its hash does not settle the matter. It is parsed only if it comes with a
report that this server signed, and then in a `confined` process, one at a time.
"""

import asyncio
import base64
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import Base64Bytes

from wepa_serve.reports import saved, signing, verification
from wepa_serve.reports.sources import Source
from wepa_serve.service import confined
from wepa_serve.service.protocol import Body, Refusal

_QUICK_COMPARISONS = 1000  # of a report with a file
_turn = asyncio.Semaphore(1)


class _File(Body):
    name: str
    sha256: str
    content: Base64Bytes | None = None


class _Request(Body):
    report: Base64Bytes  # the file that holds it
    files: list[_File]
    text: str = ""  # that was pasted

    def sources(self) -> list[Source]:
        files = [
            Source(each.name, each.sha256, None)
            if each.content is None
            else Source.of_file(each.name, each.content)
            for each in self.files
        ]
        return files + ([Source.of_text("the pasted text", self.text)] if self.text else [])


def _answer(request: _Request, keys: Sequence[Ed25519PublicKey]) -> bytes:
    """The verification, or else the numbers of the files whose bytes it needs."""
    sources = request.sources()
    verified = verification.verify(request.report, keys, sources)
    wanted = [number for number, source in enumerate(sources) if source.is_wanted]
    return json.dumps({"wanted": wanted} if wanted else asdict(verified)).encode()


def _answer_if_quick(body: bytes, keys: Sequence[Ed25519PublicKey]) -> bytes | None:
    request = _Request.parse(body)
    try:
        reports = saved.reports_in(request.report)
        signing.verified(reports[0], keys)
    except signing.BadReport:
        return _answer(request, keys)  # which ends at the signature
    needs_parsers = any(each.content is not None for each in request.files)
    is_large = len(reports) * (1 + len(request.files)) > _QUICK_COMPARISONS
    return None if needs_parsers or is_large else _answer(request, keys)


async def answer(body: bytes, keys: Sequence[Ed25519PublicKey]) -> bytes:
    if answered := await asyncio.to_thread(_answer_if_quick, body, keys):
        return answered
    raw_keys = b" ".join(base64.b64encode(key.public_bytes_raw()) for key in keys)
    async with _turn:
        try:
            return await confined.run(__name__, raw_keys + b"\n" + body)
        except confined.Failed as error:
            raise Refusal(400, "invalid_request", f"a file could not be read: {error}") from None


def _main() -> None:
    confined.limit_this_process()
    raw_keys = map(base64.b64decode, sys.stdin.buffer.readline().split())
    keys = [Ed25519PublicKey.from_public_bytes(each) for each in raw_keys]
    sys.stdout.buffer.write(_answer(_Request.parse(sys.stdin.buffer.read()), keys))


if __name__ == "__main__":
    _main()
