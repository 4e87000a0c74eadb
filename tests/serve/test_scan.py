"""`wepa scan` on real Ray, which runs only in a network namespace with nothing but loopback."""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow.parquet
import pytest

from scripts import isolated
from scripts.server import WEPA, process
from tests.marking import NATIVE, PROSE, automaton, context_key, key, vllm_key
from tests.paths import ROOT, python_path
from tests.serve import files
from tests.serve.command import records
from wepa_serve.reading import ReadOptions, read_paths
from wepa_serve.scanning import pieces
from wepa_serve.scanning.columns import SCHEMA
from wepa_serve.scanning.inputs import find_inputs
from wepa_vllm import __version__, keyfile
from wepa_vllm.key import entry_of

KEYS = key(), context_key(), vllm_key()
PADDING = "x" * 4000  # so that there are many pieces, and little to test


def rows(writer, count):
    for n in range(count):
        text = writer(KEYS[n // 50 % len(KEYS)], 40, n) if n % 50 == 0 else PROSE[n : n + 500]
        yield {"id": n, "body": {"text": text}, "padding": f"{n} {PADDING}"}


@pytest.fixture(scope="module")
def folder(writer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    (folder / "in").mkdir()
    bad = b'{oops\r\n\n{"id": "\\ud800", "body": {"text": 5}}\r'
    (folder / "in/a.jsonl").write_bytes(bad + files.lines(rows(writer, 900)) + bad)
    (folder / "in/b.jsonl.gz").write_bytes(gzip.compress(files.lines(rows(writer, 200))))
    (folder / "in/c.parquet").write_bytes(
        files.parquet(list(rows(writer, 200)), row_group_size=150)
    )
    (folder / "in/d.parquet").write_bytes(b"PAR1\0 damaged")
    (folder / "in/e.jsonl").write_bytes(files.lines(rows(writer, 3)).decode().encode("utf-16"))
    (folder / "in/f.jsonl.gz").write_bytes(gzip.compress(files.lines(rows(writer, 200)))[:-900])
    keyfile.create(folder / "keys.json", *map(entry_of, KEYS))
    return folder


@pytest.fixture(scope="module")
def common(folder, demo_model):
    flags = [folder / "in", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    return [*map(str, flags), "--field", "body.text", "--id-field", "id"]


@pytest.fixture(scope="module")
def namespace():
    return isolated.prefix() or pytest.skip("this machine cannot make a network namespace for Ray")


@pytest.fixture(scope="module")
def story(folder, common, namespace):
    (folder / "flags.json").write_text(json.dumps([*common, "--output", f"file://{folder}/out"]))
    with tempfile.TemporaryDirectory() as logs:  # Ray's sockets need a short path
        env = NATIVE | python_path(ROOT) | {"RAY_TMPDIR": logs}
        command = [*namespace, sys.executable, Path(__file__).with_name("scan_story.py"), folder]
        with process(command, folder / "story.log", env) as child:
            assert child.wait(900) == 0, "".join(log.read_text() for log in folder.glob("*.log"))
        written = [
            path for path in (*Path(logs).rglob("*"), *folder.glob("*.log")) if path.is_file()
        ]
        shown = b"".join(path.read_bytes() for path in written)
    return json.loads((folder / "story.json").read_text()) | {"logs": shown}


def test_pieces_hold_each_record_once(folder):
    how, inputs = ReadOptions(field="body.text"), find_inputs([str(folder / "in")])
    cut = [piece for n, each in enumerate(inputs) for piece in pieces.cut(n, each, how, 30_000)]
    assert len(cut) > 150
    found = [document for piece in cut for document in pieces.documents(piece)]
    assert found == list(read_paths([str(folder / "in")], how))


def test_after_kills_and_a_resume_the_rows_are_those_of_detect(story, folder, common):
    assert 3 <= len(story["before"]) < len(story["after"])
    assert story["before"].items() <= story["after"].items()  # nothing was done again
    detect = subprocess.run([WEPA, "detect", *common, "--json"], capture_output=True, text=True)
    *problems, summary = detect.stderr.splitlines()
    table = pyarrow.parquet.read_table(folder / "out").to_pylist()
    tested = [row for row in table if not row.pop("problem")]
    expected = [each | {"id": str(each["id"])} for each in records(detect.stdout)]
    assert tested == [{name: each[name] for name in tested[0]} for each in expected]
    assert len(table) - len(tested) == len(problems) == 6
    assert sum(row["watermarked"] for row in tested) >= 27
    assert (story["status"], (folder / "resumed.log").read_text().splitlines()[-1]) == (1, summary)


def test_the_secret_shows_nowhere(story, folder):
    secret, stored = (
        automaton().secret,
        b"".join(p.read_bytes() for p in (folder / "out").iterdir()),
    )
    shown = story["logs"] + json.dumps(story["command lines"]).encode() + stored
    assert len(story["logs"]) > 100_000
    assert not any(form in shown for form in (secret, secret.hex().encode(), repr(secret).encode()))
    assert b"Usage stats collection is enabled" not in shown


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--alpha", "0.01"], "other alpha"),
        (["--key-file", "other"], "other keys"),
        (["--output", "in"], "not empty"),
    ],
)
def test_a_scan_resumes_only_as_it_began(story, folder, common, namespace, more, cause):
    (folder / "other").exists() or key(1).save(folder / "other")
    command = [*namespace, WEPA, "scan", *common, "--output", "out", *more]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (result.returncode, cause in result.stderr) == (2, True)


def test_a_scan_of_another_release_is_not_resumed(story, folder, common, namespace, tmp_path):
    manifest = (folder / "out/_scan.json").read_text()
    (tmp_path / "_scan.json").write_text(manifest.replace(f'"{__version__}"', '"0.1.0"'))
    command = [*namespace, WEPA, "scan", *common, "--output", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "other release of wepa-vllm" in result.stderr) == (2, True)


def test_the_released_columns_keep_their_places_and_types():
    span = "start: int64, end: int64, token_start: int64, token_end: int64, "
    span += "key_id: string, key_name: string"
    released = (
        "source string|id string|problem string|watermarked bool|p_value double|"
        "log10_p_value double|num_tokens int64|key_id string|key_name string|"
        f"key_ids list<item: string>|spans list<item: struct<{span}>>|undone list<item: string>|"
        "method string|used_model bool|note string|outcome string|"
    )
    assert "|".join(f"{each.name} {each.type}" for each in SCHEMA).startswith(released)
