"""A scan's reading and writing on stores that fail, with no Ray."""

import gzip
import io
import json
import random
import subprocess
import sys
import tempfile
from collections import Counter

import pyarrow as pa
import pyarrow.parquet
import pytest
from pyarrow import fs

from scripts import isolated
from scripts.server import WEPA
from tests.marking import NATIVE, PROSE, key
from tests.paths import ROOT, python_path
from tests.serve import files
from wepa_serve.bulk.results import DocumentResult, Summary
from wepa_serve.reading import ReadOptions
from wepa_serve.scanning import pieces, stores
from wepa_serve.scanning.inputs import find_inputs
from wepa_serve.scanning.output import Output

ROWS = [{"id": n, "text": PROSE[n : n + 900]} for n in range(600)]
HOW = ReadOptions(id_field="id")
ODD_NAMES = ["a b.jsonl", "caf\u00e9.jsonl", "x#1.jsonl", "100%.jsonl", "50%25.jsonl", "why?.jsonl"]


class Unreliable(fs.FSSpecHandler):
    """A folder on disk that cannot move a file, fails by chance, and may leave half a file."""

    def __init__(self, chance):
        self.disk = fs.LocalFileSystem()
        self.chance = chance
        self.rng = random.Random(0)
        self.bytes_read = 0

    def perhaps_fail(self):
        if self.rng.random() < self.chance:
            raise OSError("connection reset")

    def get_type_name(self):
        return "unreliable"

    def normalize_path(self, path):
        return path

    def get_file_info(self, paths):
        self.perhaps_fail()
        return self.disk.get_file_info(paths)

    get_file_info_selector = get_file_info

    def create_dir(self, path, recursive):
        self.disk.create_dir(path)

    def move(self, src, dest):
        raise NotImplementedError

    def open_input_file(self, path):
        store = self

        class File(io.FileIO):
            def read(self, size=-1):
                store.perhaps_fail()
                data = super().read(size)
                store.bytes_read += len(data)
                return data

        return pa.PythonFile(File(path), "r")

    def open_output_stream(self, path, metadata):
        store = self

        class File(io.FileIO):
            def write(self, data):
                super().write(data[: len(data) // 2])
                store.perhaps_fail()
                super().write(data[len(data) // 2 :])

        return pa.PythonFile(File(path, "w"), "w")


def use(monkeypatch, chance):
    store = Unreliable(chance)
    monkeypatch.setattr(stores, "locate", lambda path: (fs.PyFileSystem(store), path))
    monkeypatch.setattr(stores, "PAUSES", (0,))
    return store


def scan(folder, target):
    """The driver's steps, with nothing to test the texts."""
    inputs, output = find_inputs([str(folder / "in")]), Output(str(folder / "out"))
    output.claim({"inputs": [each.name for each in inputs]})
    if (plan := output.plan(inputs)) is None:
        plan = [p for n, each in enumerate(inputs) for p in pieces.cut(n, each, HOW, target)]
        output.keep_plan(inputs, plan)
    finished = output.finished()
    for piece in plan:
        if piece.name not in finished:
            output.write(
                piece.name, [list(map(DocumentResult, pieces.documents(piece)))], Summary(0.1)
            )


def test_each_row_appears_once_whatever_the_store_does(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.jsonl").write_bytes(files.lines(ROWS))
    (tmp_path / "in/b.jsonl.gz").write_bytes(gzip.compress(files.lines(ROWS), 0))
    (tmp_path / "in/c.parquet").write_bytes(files.parquet(ROWS, row_group_size=50))
    (tmp_path / "in/d.parquet").write_bytes(b"PAR1\0 damaged")
    use(monkeypatch, 0.2)
    for stops in range(2000):
        try:
            scan(tmp_path, 30_000 + 1000 * stops)  # a new plan would differ from the first
            break
        except stores.StoreError as error:
            assert "run the scan again" in str(error)
    assert 10 < stops < 1999
    table = pyarrow.parquet.read_table(tmp_path / "out").to_pylist()
    (damaged,) = (row for row in table if row["problem"])
    assert damaged["source"].endswith("d.parquet")
    assert Counter(row["id"] for row in table if row["id"]) == {str(n): 3 for n in range(600)}
    assert len({row["source"] for row in table}) == len(table)


def test_parquet_is_read_about_once_and_only_where_needed(tmp_path, monkeypatch):
    rng = random.Random(0)
    texts = [rng.randbytes(1000).hex() for _ in range(3000)]
    beyond_python = pa.array([2**62] * len(texts), pa.timestamp("ms"))
    images = [rng.randbytes(4000) for _ in texts]
    table = pa.table({"id": range(3000), "text": texts, "image": images, "seen": beyond_python})
    (tmp_path / "in").mkdir()
    pyarrow.parquet.write_table(table, tmp_path / "in/a.parquet", 1500, use_dictionary=False)
    store = use(monkeypatch, 0)
    (source,) = find_inputs([str(tmp_path / "in")])
    cut = pieces.cut(0, source, HOW, 2**18)
    assert [each.content for piece in cut for each in pieces.documents(piece)] == texts
    assert store.bytes_read < sum(map(len, texts)) + 2**22  # the plan samples the first page


def test_a_folder_given_as_a_url_may_hold_any_name(tmp_path):
    (tmp_path / "my files").mkdir()
    for name in ODD_NAMES:
        (tmp_path / "my files" / name).write_bytes(files.lines(ROWS[:1]))
    inputs = find_inputs([f"file://{tmp_path}/my files"])
    found = [
        d for each in inputs for p in pieces.cut(0, each, HOW, 999) for d in pieces.documents(p)
    ]
    assert [each.content for each in found] == [ROWS[0]["text"]] * len(ODD_NAMES)


def test_a_scan_reads_from_s3_writes_to_it_and_mends_a_torn_file(demo_model, tmp_path):
    namespace = isolated.prefix() or pytest.skip("Ray needs a network namespace")
    key().save(tmp_path / "keys.json")
    scan = [WEPA, "scan", "--key-file", tmp_path / "keys.json", "--tokenizer", demo_model]
    with tempfile.TemporaryDirectory() as logs:  # Ray's sockets need a short path
        env = NATIVE | python_path(ROOT) | {"RAY_TMPDIR": logs}
        story = [sys.executable, "-m", "tests.serve.s3_story", tmp_path, json.dumps(ODD_NAMES)]
        command = ["env", *map("=".join, env.items()), *namespace, *story, *scan]
        result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    first, mended = json.loads(result.stdout)
    assert first == mended == sorted(f"s3://crawl/in/{name}:1" for name in ODD_NAMES)
