"""What a report covers: for files that are drawn at random, and for reports that were stored."""

import contextlib
import io
import json
import tempfile
from dataclasses import asdict
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.marking import FIXTURES, PROSE, STORY, context_key
from tests.serve import files
from tests.serve.command import records
from tests.serve.signing import signing_key
from wepa_serve.bulk.results import DocumentResult
from wepa_serve.cli import main
from wepa_serve.cli.printing import Printer
from wepa_serve.reading import Document, ReadOptions, places
from wepa_serve.reports import inputs, signing
from wepa_serve.reports.sources import Source
from wepa_serve.reports.verification import verify
from wepa_serve.service import protocol
from wepa_vllm import Detection
from wepa_vllm.internal import Note, Options, with_notes

STORED = json.loads((FIXTURES / "pool-reports-v1.json").read_text())
DOCUMENTS = {
    "txt": lambda texts: "\n\n".join(texts).encode(),
    "docx": lambda texts: files.word("\n\n".join(texts)),
    "zip": lambda texts: files.zipped({f"{n}.txt": text for n, text in enumerate(texts)}),
}
TABLES = {"jsonl": files.lines, "csv": files.separated, "xlsx": files.excel}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coverage")
    context_key().save(folder / "keys.json")
    signing_key(folder / "k.pem")
    return folder


def standings(report, keys, contents):
    sources = [Source.of_file(name, content) for name, content in contents.items()]
    verified = verify(report.encode(), keys, sources)
    assert bool(verified.statements) == verified.is_verified
    return verified.is_verified, {each.name: each.status for each in verified.inputs}


def built(number, kind, authors, changed_row=None):
    """A file with a text for each author. No two texts begin or end alike."""
    texts = [
        f"Post {row} of file {number}: {PROSE[300 * row :][:300].strip()} End of {number}.{row}"
        for row in range(len(authors))
    ]
    if changed_row is not None:
        row = changed_row % len(texts)
        texts[row] = f"{texts[row][:150]} not {texts[row][150:]}"
    if kind in DOCUMENTS:
        return DOCUMENTS[kind](texts)
    return TABLES[kind]([{"author": a, "text": t} for a, t in zip(authors, texts, strict=True)])


@st.composite
def cases(draw):
    by_author = draw(st.booleans())
    kinds = st.sampled_from([*TABLES] if by_author else [*DOCUMENTS, *TABLES])
    authors = st.lists(st.sampled_from(["ada", "bob", "cy"]), min_size=1, max_size=3)
    *plans, added = draw(st.lists(st.tuples(kinds, authors), min_size=2, max_size=5))
    return by_author, plans, added, draw(st.integers(0, len(plans) - 1)), draw(st.integers(0, 2))


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(cases())
def test_any_file_that_is_changed_added_or_removed_shows(folder, demo_model, case):
    by_author, plans, added, chosen, row = case
    contents = {f"{n}.{plan[0]}": built(n, *plan) for n, plan in enumerate(plans)}
    flags = ["--key-file", folder / "keys.json", "--tokenizer", demo_model, "--json"]
    flags += ["--pool-by", "author"] if by_author else ["--pool"]
    with (
        tempfile.TemporaryDirectory() as inside,
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        patch.setenv("WEPA_SIGNING_KEY_FILE", str(folder / "k.pem"))
        for name, content in contents.items():
            Path(inside, name).write_bytes(content)
        assert main(["detect", inside, *map(str, flags)]) == 0

    keys = signing.public_keys(folder / "k.pub")
    name = list(contents)[chosen]
    changed = built(chosen, *plans[chosen], row)
    stranger = {f"new.{added[0]}": built(99, *added)}
    others = {each: content for each, content in contents.items() if each != name}
    for result in records(output.getvalue()):
        is_pool = result["source"] == "<pool>"
        if not is_pool and f"/{name}" not in result["source"]:
            continue
        report = result["report"]
        own = contents if is_pool else {name: contents[name]}
        covered = dict.fromkeys(own, "covered")
        assert standings(report, keys, own) == (True, covered)
        in_its_place = standings(report, keys, own | {name: changed})
        assert in_its_place == (False, covered | {name: "changed"})
        beside = standings(report, keys, own | {f"copy of {name}": changed})
        assert beside == (False, covered | {f"copy of {name}": "changed"})
        with_more = standings(report, keys, own | stranger)
        assert with_more == (False, covered | dict.fromkeys(stranger, "not covered"))
        if is_pool:
            is_needed = not by_author or result["group"] in plans[chosen][1]
            without = standings(report, keys, others)
            assert without == (not is_needed, dict.fromkeys(others, "covered"))


@pytest.mark.parametrize("release", STORED["reports"])
def test_stored_reports_stay_verifiable(release):
    """A promise to users. Never regenerate this fixture; add a new one beside it."""
    keys = signing.public_keys_in(json.dumps(STORED).encode())
    contents = {name: text.encode() for name, text in STORED["files"].items()}
    reports = STORED["reports"][release]
    covered = dict.fromkeys(contents, "covered")
    for pool in ("all", "ada", "cy"):
        assert standings(reports[pool], keys, contents) == (True, covered)
        with_more = standings(reports[pool], keys, contents | {"new.txt": PROSE.encode()})
        assert with_more == (False, covered | {"new.txt": "not covered"})
    assert standings(reports["row"], keys, {"jan.jsonl": contents["jan.jsonl"]})[0]


def test_the_hashes_of_a_stored_record_still_know_its_files():
    keys = signing.public_keys_in(json.dumps(STORED).encode())
    report = STORED["reports"]["with a record"]["ada"]
    saved_again = {n: text.replace("\n", "\r\n").encode() for n, text in STORED["files"].items()}
    assert standings(report, keys, saved_again)[0]
    renamed = saved_again["jan.jsonl"].replace(b'"bob"', b'"ada"')
    _, found = standings(report, keys, saved_again | {"jan.jsonl": renamed})
    assert found["jan.jsonl"] == "changed"


def test_traces_stand_beside_the_verdict_even_for_a_caller_who_gets_no_spans(folder, capsys):
    match = Detection(True, 1e-9, -9, 99, "k", key_ids=["k"], outcome="watermarked")
    notes = [Note("without_model", "by the text"), Note("traces_only", "it has only traces")]
    result = with_notes(match, notes)
    Printer(False, ReadOptions(), None).document(DocumentResult(Document("a", STORY, ()), result))
    line = "a: watermarked, traces only (p = 1e-09, 99 tokens, key k); it has only traces; by the"
    assert capsys.readouterr().out.startswith(line)

    signer = signing.Signer(folder / "k.pem", "name")
    shown = protocol.visible(result, verdict_only=True)
    assert shown["notes"] == list(map(asdict, notes))
    report = signer.sign(inputs.of_text(STORY), shown, signing.Asked(Options(), ["k"], "m", False))
    (said,) = verify(report.encode(), signer.public_keys, [Source.of_text("a", STORY)]).statements
    assert said.title == "Watermark found in some or all of the text, traces only"
    assert said.found[0] == "It has only traces."


@pytest.mark.parametrize(
    ("name", "part", "words"),
    [
        ("a.csv", ":3#reply", "row 3, reply"),
        ("a.xlsx", ":Posts:3", "sheet Posts, row 3"),
        ("a.mbox", ":2/essay.docx#comments", "message 2, essay.docx, comments"),
        ("a.zip", "/work/a.ipynb:4#output 1", "work/a.ipynb, cell 4, output 1"),
    ],
)
def test_parts_are_named_in_words(name, part, words):
    assert places.in_words(name, part) == words
