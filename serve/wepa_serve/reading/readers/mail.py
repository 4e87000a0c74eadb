"""An e-mail: its body with those that it forwards, and then each attachment."""

import codecs
import email
import email.policy
import io
import mimetypes
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from email.message import Message
from typing import IO

from wepa_serve.reading import decoding, unpacking
from wepa_serve.reading.document import Document, InnerFile, Part, ReadOptions, Skipped, is_prose

# A version holds another if it lacks at most this share of its words, and at most so many.
_LACKING_SHARE = 0.1
_LACKING_WORDS = 7
_NO_TEXT = ("image", "audio", "video")


@dataclass
class _Contents:
    encoding: str | None
    bodies: list[Document] = field(default_factory=list)
    other_versions: list[Document] = field(default_factory=list)
    attachments: list[InnerFile] = field(default_factory=list)
    media: int = 0


def _payload(part: Message) -> bytes:
    payload = part.get_payload(decode=True)
    return payload if isinstance(payload, bytes) else b""


def _body(part: Message, asked: str | None) -> Document:
    raw = _payload(part)
    text, remarks = decoding.decode(raw, asked or decoding.trusted(part.get_content_charset(), raw))
    return Document("", text, (), remarks, is_html=part.get_content_subtype() == "html")


def _words(bodies: list[Document]) -> Counter[str]:
    return Counter(word for each in bodies for word in re.findall(r"\w+", each.as_shown() or ""))


def _holds(version: list[Document], other: list[Document]) -> bool:
    wanted = _words(other)
    lacking = (wanted - _words(version)).total()
    return lacking <= min(_LACKING_SHARE * wanted.total(), _LACKING_WORDS)


def _choose_version(name: str, versions: list[Message], contents: _Contents) -> None:
    """Keep the first version that holds the others' words. Keep any that differs too."""
    chosen = contents.bodies
    texts = []
    for version in versions:
        contents.bodies = []
        _collect(name, version, contents)
        texts.append(contents.bodies)
    fullest = max(texts, key=lambda each: _words(each).total(), default=[])
    best = next((each for each in texts if _holds(each, fullest)), [])
    contents.bodies = chosen + best
    for other in texts:
        if not _holds(best, other):
            contents.other_versions += [each for each in other if is_prose(each.content)]


def _collect(name: str, part: Message, contents: _Contents) -> None:
    children = part.get_payload() if part.is_multipart() else None
    if isinstance(children, list):
        messages = [each for each in children if isinstance(each, Message)]
        if part.get_content_subtype() == "alternative":
            _choose_version(name, messages, contents)
        else:
            for each in messages:
                _collect(name, each, contents)
    elif part.get_content_maintype() in _NO_TEXT:
        contents.media += 1
    elif part.get_content_type() in ("text/plain", "text/html") and not part.get_filename():
        contents.bodies.append(_body(part, contents.encoding))
    elif not part.get_content_subtype().endswith("-signature"):
        raw = _payload(part)
        suffix = mimetypes.guess_extension(part.get_content_type()) or ""
        file_name = part.get_filename() or f"attachment {len(contents.attachments) + 1}{suffix}"
        encoding = decoding.trusted(part.get_content_charset(), raw)
        contents.attachments.append(
            InnerFile(f"{name}/{file_name}", io.BytesIO(raw), None, encoding)
        )


def _parsed(raw: bytes) -> Message:
    if (encoding := decoding.by_marks(raw)) != decoding.UTF_8:
        raw = raw.decode(encoding, "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in raw:
        raw = raw.replace(b"\r", b"\n")
    return email.message_from_bytes(raw.lstrip(), policy=email.policy.default)


def _joined(name: str, bodies: list[Document], skipped: list[Skipped]) -> Document:
    document = Document.extracted(name, (each.content for each in bodies), skipped)
    remarks = dict.fromkeys(remark for each in (*bodies, document) for remark in each.remarks)
    return replace(document, remarks=list(remarks), is_html=any(each.is_html for each in bodies))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    message = _parsed(unpacking.whole(stream))
    contents = _Contents(how.encoding)
    _collect(name, message, contents)
    if is_prose(subject := str(message.get("subject", ""))):
        contents.bodies.append(Document("", subject, ()))
    skipped = []
    if contents.media:
        skipped = [Skipped(f"pictures or recordings: {contents.media}", "turn them into text")]
    body = _joined(name, contents.bodies, skipped)
    if body.content:
        yield body
    elif skipped or not contents.attachments:
        yield Document.unreadable(name, "; ".join(["the message has no text", *map(str, skipped)]))
    if contents.other_versions:
        yield _joined(f"{name}#other version", contents.other_versions, [])
    yield from contents.attachments
