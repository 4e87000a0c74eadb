"""The output folder: what the scan was asked, its plan, and a Parquet file for each finished piece.

Object stores cannot all rename. So a file is made in memory and stored under its own name in one
go, and on resuming it counts only if it proves whole.
"""

import contextlib
import io
import json
import os
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet
from pyarrow import fs

from wepa_serve.bulk.results import DocumentResult, Summary
from wepa_serve.reading import ReadOptions
from wepa_serve.scanning import stores
from wepa_serve.scanning.columns import SCHEMA, row
from wepa_serve.scanning.inputs import Input
from wepa_serve.scanning.pieces import Piece

# Readers of Parquet folders pass over names that begin with an underscore.
_MANIFEST = "_scan.json"
_PLAN = "_plan.json"
_UNFINISHED = "_unfinished-"


class Output:
    def __init__(self, location: str) -> None:
        self._store, self._folder = stores.locate(location)

    def _names(self) -> list[str]:
        selector = fs.FileSelector(self._folder, allow_not_found=True)
        infos = stores.patiently(lambda: self._store.get_file_info(selector), self._folder)
        return [info.base_name for info in infos]

    def _put(self, name: str, content: bytes) -> None:
        path = f"{self._folder}/{name}"

        def put() -> None:
            # A disk shows a file while it is written, and an object store only once it is closed.
            on_disk = isinstance(self._store, fs.LocalFileSystem)
            first = f"{self._folder}/{_UNFINISHED}{secrets.token_hex(8)}" if on_disk else path
            with self._store.open_output_stream(first, compression=None) as file:
                file.write(content)
            if on_disk:
                os.replace(first, path)

        stores.patiently(put, path)

    def _stored_json(self, name: str) -> Any:
        """What one of the scan's own files holds, or None if the scan never got to finish it."""
        path = f"{self._folder}/{name}"
        names = self._names()
        if name in names:
            content = stores.patiently(lambda: self._store.open_input_file(path).read(), path)
            with contextlib.suppress(ValueError):
                return json.loads(content)
        if any(
            each not in (_MANIFEST, _PLAN) and not each.startswith(_UNFINISHED) for each in names
        ):
            raise ValueError(
                f"the output folder is not empty, and has no whole {name} by which to resume"
            )
        return None

    def claim(self, settings: dict[str, Any]) -> None:
        """Begin a scan, or make sure that the one to resume was asked the same."""
        settings = json.loads(json.dumps(settings))
        before = self._stored_json(_MANIFEST)
        if before is None:
            stores.patiently(lambda: self._store.create_dir(self._folder), self._folder)
            self._put(_MANIFEST, json.dumps(settings, indent=1).encode())
        elif changed := [name for name in settings if before.get(name) != settings[name]]:
            raise ValueError(
                f"the output folder holds a scan with other {', '.join(changed)}; resume it "
                "as it began, or choose a new folder"
            )

    def plan(self, inputs: Sequence[Input]) -> list[Piece] | None:
        """The pieces as they were first cut, if they were."""
        stored = self._stored_json(_PLAN)
        if stored is None:
            return None
        return [
            Piece(**each | {"input": inputs[each["input"]], "how": ReadOptions(**each["how"])})
            for each in stored
        ]

    def keep_plan(self, inputs: Sequence[Input], pieces: Sequence[Piece]) -> None:
        # An input is stored by its number, since its URL may hold a token.
        numbers = {each: number for number, each in enumerate(inputs)}
        stored = [asdict(piece) | {"input": numbers[piece.input]} for piece in pieces]
        self._put(_PLAN, json.dumps(stored).encode())

    def check_shared(self) -> None:
        path = f"{self._folder}/{_MANIFEST}"
        info = stores.patiently(lambda: self._store.get_file_info(path), path)
        if info.type == fs.FileType.NotFound:
            raise ValueError("a node cannot see the output folder; use one that all nodes share")

    def write(self, piece: str, batches: Iterable[list[DocumentResult]], summary: Summary) -> None:
        content = io.BytesIO()
        with pyarrow.parquet.ParquetWriter(content, SCHEMA) as writer:
            for batch in batches:
                writer.write_table(pa.Table.from_pylist(list(map(row, batch)), SCHEMA))
                for tested in batch:
                    summary.add(tested)
            writer.add_key_value_metadata({"wepa": json.dumps(asdict(summary))})
        self._put(f"{piece}.parquet", content.getvalue())

    def _summary(self, name: str) -> Summary | None:
        path = f"{self._folder}/{name}"
        try:
            stored = pyarrow.parquet.read_metadata(path, filesystem=self._store).metadata
            return Summary(**json.loads(stored[b"wepa"]))
        except (pa.ArrowInvalid, KeyError):
            return None

    def finished(self) -> dict[str, Summary]:
        """The pieces whose files are whole."""
        summaries = {
            name.removesuffix(".parquet"): stores.patiently(partial(self._summary, name), name)
            for name in self._names()
            if name.endswith(".parquet")
        }
        return {piece: summary for piece, summary in summaries.items() if summary}

    def tidy(self) -> None:
        """Remove what killed workers left."""
        for name in self._names():
            if name.startswith(_UNFINISHED):
                self._store.delete_file(f"{self._folder}/{name}")
