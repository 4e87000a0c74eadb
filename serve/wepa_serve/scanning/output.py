"""The output folder: a Parquet file for each finished piece, and what the scan was asked."""

import json
import secrets
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import pyarrow as pa
import pyarrow.parquet
from pyarrow import fs

from wepa_serve.results import Outcome, Summary
from wepa_serve.scanning.pieces import locate

# Readers of Parquet folders pass over names that begin with an underscore.
_MANIFEST = "_scan.json"
_UNFINISHED = "_unfinished-"
_SPAN = pa.struct(
    [
        *((name, pa.int64()) for name in ("start", "end", "token_start", "token_end")),
        *((name, pa.string()) for name in ("key_id", "key_name")),
    ]
)
SCHEMA = pa.schema(
    {
        "source": pa.string(),
        "id": pa.string(),
        "problem": pa.string(),
        "watermarked": pa.bool_(),
        "p_value": pa.float64(),
        "log10_p_value": pa.float64(),
        "num_tokens": pa.int64(),
        "key_id": pa.string(),
        "key_name": pa.string(),
        "key_ids": pa.list_(pa.string()),
        "spans": pa.list_(_SPAN),
        "undone": pa.list_(pa.string()),
        "method": pa.string(),
        "used_model": pa.bool_(),
        "note": pa.string(),
    }
)


def _storable(value: object) -> str | None:
    """The value as text that Parquet can hold, which half of a surrogate pair is not."""
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, default=str).strip('"')
    return text.encode(errors="backslashreplace").decode()


def _row(outcome: Outcome) -> dict[str, Any]:
    about = {name: getattr(outcome.document, name) for name in ("source", "id", "problem")}
    found = asdict(outcome.detection) if outcome.detection else {}
    return found | {name: _storable(value) for name, value in about.items()}


class Output:
    def __init__(self, location: str) -> None:
        self._store, self._folder = locate(location)

    def _names(self) -> list[str]:
        infos = self._store.get_file_info(fs.FileSelector(self._folder, allow_not_found=True))
        return [info.base_name for info in infos]

    def _unfinished(self) -> str:
        return f"{self._folder}/{_UNFINISHED}{secrets.token_hex(8)}"

    def claim(self, settings: dict[str, Any]) -> None:
        """Begin a scan, or make sure that the one to resume was asked the same."""
        settings = json.loads(json.dumps(settings))
        names = self._names()
        if _MANIFEST in names:
            with self._store.open_input_stream(f"{self._folder}/{_MANIFEST}") as file:
                before = json.loads(file.read())
            if changed := [name for name in settings if before.get(name) != settings[name]]:
                raise ValueError(
                    f"the output folder holds a scan with other {', '.join(changed)}; resume it "
                    "as it began, or choose a new folder"
                )
            return
        if any(not name.startswith(_UNFINISHED) for name in names):
            raise ValueError("the output folder is not empty, and holds no scan to resume")
        self._store.create_dir(self._folder)
        with self._store.open_output_stream(path := self._unfinished()) as file:
            file.write(json.dumps(settings, indent=1).encode())
        self._store.move(path, f"{self._folder}/{_MANIFEST}")

    def check_shared(self) -> None:
        if self._store.get_file_info(f"{self._folder}/{_MANIFEST}").type == fs.FileType.NotFound:
            raise ValueError("a node cannot see the output folder; use one that all nodes share")

    def finished(self) -> set[str]:
        return {
            name.removesuffix(".parquet") for name in self._names() if name.endswith(".parquet")
        }

    def write(self, piece: str, batches: Iterable[list[Outcome]], summary: Summary) -> None:
        path = self._unfinished()
        with pyarrow.parquet.ParquetWriter(path, SCHEMA, filesystem=self._store) as writer:
            for batch in batches:
                writer.write_table(pa.Table.from_pylist(list(map(_row, batch)), SCHEMA))
                for outcome in batch:
                    summary.add(outcome)
            writer.add_key_value_metadata({"wepa": json.dumps(asdict(summary))})
        self._store.move(path, f"{self._folder}/{piece}.parquet")

    def summary_of(self, piece: str) -> Summary:
        path = f"{self._folder}/{piece}.parquet"
        try:
            stored = pyarrow.parquet.read_metadata(path, filesystem=self._store).metadata
            return Summary(**json.loads(stored[b"wepa"]))
        except (pa.ArrowInvalid, KeyError):
            raise ValueError(f"{path} is damaged; delete it, and resume the scan") from None

    def tidy(self) -> None:
        """Remove what killed workers left."""
        for name in self._names():
            if name.startswith(_UNFINISHED):
                self._store.delete_file(f"{self._folder}/{name}")
