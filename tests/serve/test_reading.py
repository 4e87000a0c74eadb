"""`wepa detect` on files as people have them."""

import gzip
import io
import json
import lzma
import sys
import zipfile

import docx
import pypdf
import pytest

from tests.marking import PROSE, key
from tests.serve import files
from tests.serve.command import records
from tests.serve.files import documents

HUMAN = PROSE[200:600]


@pytest.fixture(scope="module")
def texts(writer):
    return [writer.prose(key(), 120, 0).strip(), HUMAN, writer.prose(key(), 120, 1).strip()]


@pytest.fixture
def detect(wepa, flags, tmp_path):
    def run(name, content, *more):
        (tmp_path / name).write_bytes(content)
        _, output, errors = wepa(*flags, name, "--json", *more)
        return records(output), errors

    return run


@pytest.mark.parametrize("name", files.DOCUMENTS)
def test_documents_plain_and_packed(detect, texts, name):
    content = files.DOCUMENTS[name](texts[0])
    ((plain, *_), _), ((packed, *_), _) = (
        detect(name, content),
        detect(f"{name}.gz", gzip.compress(content)),
    )
    (as_text,), _ = detect("a.txt", texts[0].encode())
    assert plain["log10_p_value"] == packed["log10_p_value"] < 0.8 * as_text["log10_p_value"] < -30


@pytest.mark.parametrize("packed", files.PACKERS)
@pytest.mark.parametrize("name", files.RECORDS)
def test_records_get_a_result_each_with_their_id(detect, texts, name, packed):
    content = files.RECORDS[name](
        [{"ref": f"r{n}", "answer": text} for n, text in enumerate(texts)]
    )
    found, errors = detect(name + packed, files.PACKERS[packed](content), "--id-field", "ref")
    assert [(each["id"], each["watermarked"]) for each in found] == [
        ("r0", True),
        ("r1", False),
        ("r2", True),
    ]
    assert errors.startswith("3 tested, 2 found, 0 unreadable.")


def completion(text):
    return {
        "object": "chat.completion",
        "choices": [{"message": {"role": "assistant", "content": text}}],
    }


@pytest.mark.parametrize(
    "shape",
    [
        completion,
        lambda text: {"choices": [{"text": text}]},
        lambda text: {"custom_id": "1", "response": {"body": completion(text)}},
        lambda text: {
            "object": "response",
            "output": [{"role": "assistant", "content": [{"text": text}]}],
        },
        lambda text: {
            "messages": [{"role": "user", "content": HUMAN}, {"role": "assistant", "content": text}]
        },
    ],
)
def test_openais_shapes_need_no_field(texts, shape):
    assert [each.content for each in documents("a.jsonl", files.lines(map(shape, texts)))] == texts
    assert (
        documents("a.json", json.dumps(shape(texts[0]), indent=2).encode())[0].content == texts[0]
    )


def test_each_turn_of_a_chat_has_what_came_before_as_its_prompt():
    turns = [{"role": role, "content": str(n)} for n, role in enumerate(["user", "assistant"] * 2)]
    found = documents("a.jsonl", files.lines([{"messages": turns}]))
    assert [(each.source, each.content, each.prompt.messages) for each in found] == [
        ("a.jsonl:1#1", "1", turns[:1]),
        ("a.jsonl:1#2", "3", turns[:3]),
    ]


def test_a_field_is_a_name_or_a_path():
    record = files.lines([{"response": {"body": completion("deep")}, "a.b": "flat"}])
    for field, text in (("response.body.choices[0].message.content", "deep"), ("a.b", "flat")):
        assert documents("in", record, field=field)[0].content == text
    assert "no field 'a[['" in documents("in", record, field="a[[")[0].problem


@pytest.mark.parametrize(
    "head",
    [
        "Monthly report;\n;\nid;text",
        "# Exported: today\n\n# By: a tool\nid;text",
        ";text",
        "sep=;\nid;text",
    ],
)
def test_titles_above_a_table_are_passed_over(head):
    found = documents("a.csv", f"{head}\n0;Hi\n1;Bye\n".encode())
    assert [each.content for each in found] == ["Hi", "Bye"]


def test_mail_with_bare_carriage_returns():
    mail = b"Content-Transfer-Encoding: quoted-printable\r\rA lo=\rng line\r"
    assert [each.content for each in documents("a.eml", mail)] == ["A long line"]


def test_json_that_a_model_wrote_is_tested_whole():
    (found,) = documents("a.json", b'{"name": "Ada", "born": 1815}')
    assert found.content == '{"name": "Ada", "born": 1815}'


def test_words_lists_and_emphasis_come_back_as_markdown():
    document = docx.Document()
    document.add_heading("Steps", 2)
    for title in ("Mix", "Bake"):
        item = document.add_paragraph(style="List Number")
        item.add_run(title).bold = True
        item.add_run(": well.")
    for item in ("salt", "flour"):
        document.add_paragraph(item, style="List Bullet")
    document.add_table(1, 1).cell(0, 0).text = "In a table"
    (found,) = documents("a.docx", files.saved(document.save))
    assert (
        found.content
        == "## Steps\n\n1. **Mix**: well.\n\n2. **Bake**: well.\n- salt\n- flour\n\nIn a table"
    )


def blank_pdf(password=None):
    writer = pypdf.PdfWriter()
    writer.add_blank_page(100, 100)
    if password:
        writer.encrypt(password, algorithm="AES-256")
    return files.saved(writer.write)


def archive(member, size):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(member, b" " * size)
    return out.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("scan.pdf", blank_pdf, "run OCR"),
        ("locked.pdf", lambda: blank_pdf("secret"), "locked with a password"),
        ("cut.pdf", lambda: blank_pdf()[:200], "damaged"),
        ("bomb.jsonl.gz", lambda: gzip.compress(b'{"text": "a"}\n' * 2**22), "200 times its size"),
        ("bomb.docx", lambda: archive("word/document.xml", 2**26), "200 times its size"),
        ("cut.txt.gz", lambda: gzip.compress(PROSE.encode())[:999], "cut short"),
        ("bomb.zip", lambda: archive("a.txt", 2**26), "200 times its size"),
        ("bomb.xz", lambda: lzma.compress(b" " * 2**26, preset=0), "200 times its size"),
        ("bomb.zst", lambda: files.zstd.compress(b" " * 2**26), "200 times its size"),
        ("a.doc", lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .docx"),
        ("text.xlsx", lambda: b"hello", "no .xlsx file"),
        ("a.json", lambda: b'[\n{"text": "a"},\n{', "not valid JSON (line 3)"),
        ("a.csv", lambda: b"id,size\n1,2\n", "from id, size"),
        ("a.jsonl", lambda: b'{"custom_id": "1", "response": null}', "no text of an assistant"),
    ],
)
def test_what_cannot_be_read_says_why(name, content, problem):
    (found,) = documents(name, content())
    assert problem in found.problem


def test_a_missing_library_is_named_with_its_command(monkeypatch):
    content = files.excel([{"text": "a"}])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "pip install 'openpyxl'" in documents("a.xlsx", content)[0].problem
