"""Receipts: what the server found in a file, which the page sends back with later calls.

The server keeps nothing between calls, and a report must state only what its signer saw. So a
server that signs reports signs its receipts too. Any other has nothing to vouch for.
"""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from wepa_serve.bulk.census import Census
from wepa_serve.bulk.roster import Plan, Roster
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_serve.reports import inputs
from wepa_serve.reports.signing import Signer
from wepa_serve.service.protocol import Refusal


class FileReceipt(BaseModel):
    file: Fingerprint
    reading: dict[str, str]
    census: Census


class TextReceipt(BaseModel):
    file: Fingerprint
    sha256: str
    index: int  # among the parts of its file
    group: str
    field: str
    place: dict[str, Any]  # as its report will have it


def issued(stated: dict[str, Any], signer: Signer | None) -> str:
    return signer.receipt(stated) if signer else json.dumps(stated)


def of_text(receipt: str | None, text: str, signer: Signer | None) -> TextReceipt | None:
    """A receipt's statement, if it is ours and for this text."""
    with contextlib.suppress(ValidationError):
        if signer:
            return TextReceipt.model_validate(signer.place_by(receipt or "", text))
        return TextReceipt.model_validate_json(receipt or "")
    return None


def _of_file(receipt: str, signer: Signer | None) -> FileReceipt:
    with contextlib.suppress(ValidationError):
        if signer:
            return FileReceipt.model_validate(signer.stated_by(receipt))
        return FileReceipt.model_validate_json(receipt)
    raise _stale()


def _stale() -> Refusal:
    return Refusal(400, "invalid_request", "this server did not read these files; add them again")


def roster_of(receipts: Sequence[str], signer: Signer | None) -> tuple[Roster, inputs.Named]:
    """The roster of some files, and the way in which all of them were read."""
    files = [_of_file(each, signer) for each in receipts]
    if not files or any(each.reading != files[0].reading for each in files):
        raise _stale()
    reading = files[0].reading
    return Roster(reading.get("group_field"), {e.file: e.census for e in files}), reading


@dataclass(frozen=True)
class FilePool:
    """A pool that the page asks for, of texts that this server took from files."""

    roster: Roster
    plan: Plan
    reading: inputs.Named
    texts: dict[int, TextReceipt]  # by their index in the call; a file given twice counts once

    @classmethod
    def of(
        cls,
        files: Sequence[str],
        plan: Plan,
        texts: Sequence[TextReceipt | None],
        signer: Signer | None,
    ) -> "FilePool":
        roster, reading = roster_of(files, signer)
        if not texts or plan not in roster.plans_of(plan.group):
            raise _stale()
        distinct = {}
        for index, text in enumerate(texts):
            if not text or text.file not in roster.files or text.place.get("reading") != reading:
                raise _stale()
            if text.group != plan.group or text.field not in plan.fields:
                raise Refusal(400, "invalid_request", f"text {index} is not one of this pool's")
            distinct[text.file, text.index] = index, text
        return cls(roster, plan, reading, dict(distinct.values()))

    def named(self) -> inputs.Named:
        origins = [(text.sha256, text.file) for text in self.texts.values()]
        return inputs.of_pooled_files(self.roster, self.plan, origins, self.reading)
