"""What verifying says of each input. `wepa verify` and the page must say the same."""

import io
import json
import textwrap
import zipfile
from pathlib import Path

import pypdf
import pytest

from scripts.server import WEPA, http, server
from tests.marking import PROSE, STORY, context_key
from tests.serve import files
from tests.serve.browser import browsing, reviewing
from tests.serve.command import records
from tests.serve.signing import signing_key

KEY = context_key()
PICTURE = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(99))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verifying")
    KEY.save(folder / "keys.json")
    signing_key(folder / "k.pem")
    return folder


@pytest.fixture(scope="module")
def signing_flags(folder, demo_model):
    keys = "--key-file", folder / "keys.json", "--signing-key", folder / "k.pem"
    return *keys, "--tokenizer", demo_model


@pytest.fixture(scope="module")
def url(signing_flags, folder):
    with server([WEPA, "detector", *signing_flags], folder / "log") as url:
        yield url


@pytest.fixture(scope="module")
def browser():
    with browsing() as browser:
        yield browser


def write(contents):
    for name, content in contents.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content)


@pytest.fixture
def sign(wepa, signing_flags, monkeypatch):
    """Gives the reports of `wepa detect` on some files."""
    monkeypatch.setenv("WEPA_SIGNING_KEY_FILE", "")  # so that what the command sets is undone

    def run(contents, *more):
        write(contents)
        output = wepa("detect", *contents, *more, *signing_flags, "--json")[1]
        return [each["report"].encode() for each in records(output)]

    return run


@pytest.fixture
def verify(wepa, folder, browser, url):
    """Verifies with the command and in the page. Gives the status, and what both of them said."""

    def run(report, contents, pasted=""):
        write(contents | {"report": report})
        names = list(contents)
        if pasted:
            write({"the pasted text": pasted.encode()})
            names.append("the pasted text")
        status, output, _ = wepa("verify", "report", "--public-key", folder / "k.pub", *names)
        with reviewing(browser, url, address="#verify") as stranger:
            stranger.page.fill("#covered-text", pasted)
            stranger.drop({"report": report})
            if contents:
                stranger.verification()
                stranger.choose(contents, "#covered-files")
            title, *lines = filter(None, stranger.verification().splitlines())
        assert title == ("Not verified" if status else "Verified")
        said = [line for line in lines if not line.startswith("Keys, settings")]
        assert [line for line in said if line.lower() not in output.lower()] == []
        assert all(line[9:] in said for line in output.splitlines() if line.startswith("WARNING"))
        return status, "\n".join(said)

    return run


@pytest.fixture(scope="module")
def human():
    return {
        "a.txt": STORY.encode(),
        "b.txt": PROSE[600:1500].encode(),
        "c.docx": files.word(PROSE[2000:2900]),
    }


@pytest.fixture(scope="module")
def scan():
    pdf = pypdf.PdfWriter()
    pdf.add_blank_page(99, 99)
    return files.saved(pdf.write)


def saved_again(document):
    with zipfile.ZipFile(io.BytesIO(document)) as archive:
        return files.zipped({name: archive.read(name) for name in reversed(archive.namelist())})


def test_a_file_that_a_pool_never_saw_is_not_covered(sign, verify, human, scan, writer):
    report = sign(human, "--pool")[-1]
    status, said = verify(
        report, human | {"marked.docx": files.word(writer(KEY, 80)), "s.pdf": scan}
    )
    assert (status, "No watermark" in said) == (1, False)
    assert "covered: a.txt\ncovered: b.txt\ncovered: c.docx\nnot covered: marked.docx" in said
    assert "not read: s.pdf (it has no text, so it may be a scan" in said


def test_a_pool_with_a_picture_and_a_word_file_that_was_saved_again(sign, verify, human, scan):
    given = human | {"photo.png": PICTURE, "s.pdf": scan}
    report = sign(given, "--pool")[-1]
    status, said = verify(report, given | {"c.docx": saved_again(human["c.docx"])})
    assert (status, "That leaves out 2 files, which nobody tested" in said) == (0, True)
    assert "covered: c.docx (it was saved again" in said
    assert ("not read: photo.png" in said, "not read: s.pdf" in said) == (True, True)
    assert "It covers 3 texts, taken together, from a.txt, b.txt, c.docx." in said


def test_a_changed_text_is_not_verified_beside_its_original(sign, verify):
    (report,) = sign({"a.txt": STORY.encode()})
    status, said = verify(report, {"a.txt": STORY.encode()}, STORY.replace("yellow", "green"))
    assert (status, "covered: a.txt\nchanged: the pasted text" in said) == (1, True)


def test_a_thesis_gets_its_share_and_its_passage(sign, verify, writer):
    passage = writer(KEY, 50).strip()
    thesis = files.word(f"{PROSE[:5000]}\n\n{passage}\n\n{PROSE[5000:]}")
    (report,) = sign({"thesis.docx": thesis})
    status, said = verify(report, {"thesis.docx": saved_again(thesis)})
    assert (status, "Watermark found in about 3% of the text" in said) == (0, True)
    assert passage[80:-30] in said


def test_a_pool_says_whose_it_is_and_what_it_leaves_out(sign, verify, writer):
    posts = [
        {"author": name, "text": PROSE[n * 400 :][:400], "parent_text": writer(KEY, 60, n)}
        for n, name in enumerate(["bob", "bob", "bob", "Bob", None])
    ]
    months = {
        "jan.jsonl": files.lines(posts) + b'{"author": "bob", "te\n',
        "feb.jsonl": files.lines([{"author": "ada", "text": STORY}]),
    }
    bob, _, ada = sign(months, "--pool-by", "author")[-3:]
    status, said = verify(bob, months | {"bob.jws": bob, "ada.jws": ada})
    assert (status, "Watermark found" in said) == (0, False)
    for words in (
        "3 texts whose author is “bob”, in the field text, taken together, from jan.jsonl.",
        "covered: feb.jsonl (it was read, and has no text for this pool)",
        "Passed over, as it is a report or a key: ada.jws",
        "Not tested: 1 row or file that could not be read",
        "Not in this pool: 2 texts with no author",
        "Not in this pool: the texts in parent_text",
        "1 other value of author",
        "A few marked texts among many others can go unnoticed",
    ):
        assert words in said


def test_a_part_is_named_even_when_its_text_was_saved_by_itself(sign, verify):
    table = {"a.csv": files.separated([{"text": PROSE[:300]}, {"text": STORY}])}
    report = sign(table)[1]
    assert "It covers one part of 2 in a.csv: row 3." in verify(report, table)[1]
    status, said = verify(report, {"saved.txt": STORY.encode()})
    assert (status, "This text was one part of 2 in a file: row 3." in said) == (0, True)


def test_a_report_that_a_mail_wrapped(sign, verify):
    (report,) = sign({"a.txt": STORY.encode()})
    quoted = "\r\n> ".join(textwrap.wrap(report.decode(), 72))
    mail = f"Dear Ada,\r\n\r\nBob wrote:\r\n> {quoted}\r\n\r\nRegards"
    assert verify(mail.encode(), {}, STORY)[0] == 0


def test_what_the_page_saves_verifies(verify, browser, url, writer):
    rows = [{"author": "ada", "text": STORY}, {"author": "bob", "text": writer(KEY, 60)}]
    given = {"a.jsonl": files.lines(rows), "photo.png": PICTURE}
    with reviewing(browser, url) as user:
        user.check_files(given)
        table = user.saved("#save-json")
        user.page.fill("#group", "author")
        user.click("#pool")
        pool = user.saved("#pools button >> nth=1")

    status, said = verify(pool, given)
    assert (status, "1 text whose author is “bob”" in said) == (0, True)
    assert "A person who quotes a model's text also gives a match" in said
    status, said = verify(table, {"a.jsonl": given["a.jsonl"]})
    assert (status, "by 2 of the reports" in said, "other parts" in said) == (0, True, False)
    assert said.index("Watermark found in") < said.index("No watermark found")
    assert verify(table, {})[0] == 0
    status, said = verify(table.replace(b"yellow", b"green"), {})
    assert (status, "changed: the saved text of a.jsonl:1" in said) == (1, True)


def test_a_pool_of_texts_sent_over_http_knows_each_of_them(verify, url):
    texts = [STORY, PROSE[:900]]
    answer = http.post(f"{url}/v1/watermark/detect", json={"input": texts, "pool": True}).json()
    report = answer["pooled"]["report"].encode()
    together = {"all.jsonl": files.lines([{"text": text} for text in texts])}
    assert verify(report, together)[0] == 0
    status, said = verify(report, {"a.txt": STORY.encode(), "b.txt": PROSE[:899].encode()})
    assert (status, "covered: a.txt\nchanged: b.txt" in said) == (1, True)
    assert "Missing or changed: 1 text of the pool" in said


def test_no_file_is_sent_that_its_hash_settles(sign, browser, url, human):
    report = sign(human, "--pool")[-1]
    with reviewing(browser, url, address="#verify") as stranger:
        with stranger.page.expect_request("**/watermark/verify") as sent:
            stranger.drop(human | {"report": report})
        assert stranger.verification().startswith("Verified")
        assert (stranger.calls.count("verify"), "content" in sent.value.post_data) == (1, False)


def test_a_saved_table_that_lost_a_row_says_so(sign, wepa, folder):
    reports = sign({"a.csv": files.separated([{"text": PROSE[n:][:300]} for n in range(3)])})
    write({"results.json": json.dumps([{"report": e.decode()} for e in reports[:2]]).encode()})
    output = wepa("verify", "results.json", "a.csv", "--public-key", folder / "k.pub")[1]
    assert output.count("WARNING: The report says nothing of the file's other parts") == 2
