"""The page, in Chromium, at the width of a desktop and of a phone."""

import hashlib
import io
import json
import unicodedata
from dataclasses import replace

import pypdf
import pytest

from scripts.server import WEPA, server
from tests.marking import PROSE, context_key, entry, key, vllm_key
from tests.serve import files
from tests.serve.browser import check_in_browser, settled
from wepa_vllm import __version__, keyfile
from wepa_vllm.key import entry_of

API_KEY = "test-api-key"
MARKUP = "<img src=x onerror=\"document.title='owned'\"><script>alert(1)</script>"
NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def url(demo_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    others = map(entry_of, (key(1), context_key(), vllm_key()))
    revoked = replace(entry(2), revoked="2026-01-01T00:00:00Z")
    keyfile.create(folder / "keys.json", replace(entry(0), name=NAME), *others, revoked)
    command = [WEPA, "detector", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    with server(command, folder / "log", {"WEPA_API_KEY": API_KEY}) as url:
        yield url


@pytest.fixture(scope="module", params=[1100, 360], ids=["desktop", "phone"])
def check(url, contents, request):
    with check_in_browser(url, request.param) as check:
        assert "needs its API key" in check("text").inner_text("#result")
        check("", API_KEY)
        yield check


@pytest.fixture(scope="module")
def contents(writer):
    """Written before any browser opens, as one kind needs a browser of its own."""
    text = writer.prose(key(), 120).strip()
    rows = [{"answer": PROSE[200:600], "note": PROSE[:99]}, {"answer": text, "note": MARKUP}]
    kinds = {name: files.DOCUMENTS[name](text) for name in ("a.docx", "a.pdf", "html.eml")}
    return text, kinds, files.excel(rows)


def is_sound(page):
    fits = page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    return (fits, page.title(), page.locator("main img, main script").count()) == (
        True,
        "Watermark check",
        0,
    )


def test_files_are_picked(contents, check):
    (text, kinds, _), page = contents, check("")
    for name, content in kinds.items():
        page.fill("#text", "x")
        page.set_input_files("#file", {"name": NAME + name, "mimeType": "", "buffer": content})
        assert settled(page).inner_text("#verdict") == "Watermark found"
        shown = unicodedata.normalize("NFKC", page.input_value("#text"))  # a PDF has ligatures
        assert shown.replace("-\n", "-").split() == text.split()
        assert NAME + name in page.inner_text("#facts")

    page.fill("#text", "x")


def rows_of(page):
    page.wait_for_selector("#tally:has-text('Chance alone')")
    labels, verdicts = (page.locator(f"#rows {name}").all_inner_texts() for name in ("button", "b"))
    return dict(zip(labels, verdicts, strict=True))


def test_every_row_of_every_dropped_file_gets_a_verdict_and_opens(contents, check):
    (text, _, table), page = contents, check("")
    long_name = "x" * 200 + ".xlsx"
    many = files.separated([{"text": PROSE[n : n + 200]} for n in range(250)] + [{"text": text}])
    dropped = {long_name: table, NAME + ".png": b"\x89PNG\0\0\0\rIHDR", "many.csv": many}
    transfer = page.evaluate_handle(
        "files => { const t = new DataTransfer(); for (const [name, bytes] of files) "
        "t.items.add(new File([new Uint8Array(bytes)], name)); return t }",
        [[name, list(content)] for name, content in dropped.items()],
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})
    rows = rows_of(page)
    assert len(rows) == 4 + 1 + 251
    found = [label for label, verdict in rows.items() if verdict == "Watermark found"]
    assert found == [f"{long_name}:3#answer", "many.csv:252"]
    assert rows[NAME + ".png"] == "Not checked"
    assert page.inner_text("#tally").startswith("255 checked, 2 with the watermark, 1 not checked.")
    assert "1 revoked key was left out" in page.inner_text("#rows tr")

    page.click("#rows tr.found button >> nth=1")
    assert settled(page).inner_text("#verdict") == "Watermark found"
    assert "many.csv:252" in page.inner_text("#facts")
    assert is_sound(page)

    page.evaluate("document.getElementById('more').open = true")
    page.fill("#field", "NOTE")
    page.dispatch_event("#field", "change")
    assert "Watermark found" not in rows_of(page).values()
    assert "not tested: answer" in page.inner_text("#rows tr")
    page.fill("#text", "x")
    page.fill("#field", "")


@pytest.mark.parametrize("other_key", [context_key(), vllm_key()], ids=lambda each: each.kind)
def test_keys_of_other_kinds_are_found_and_named(check, writer, other_key):
    page = check(PROSE[:900] + writer(other_key, 60))
    assert page.inner_text("#verdict") == "Watermark found"
    assert other_key.id in page.inner_text("#meaning")


def test_passages_are_counted_stepped_through_and_printed_whole(check, writer):
    first, last = writer(key(0), 80), writer(key(1), 80)
    text = MARKUP + "😀" * 200 + first + " " + PROSE[:6000] + last + " The very end."
    page = check(text)
    assert f"“{NAME}” ({key(0).id})" in page.inner_text("#meaning")
    assert key(1).id in page.inner_text("#meaning")
    assert page.text_content("#marked") == text
    share = round(100 * len("".join(page.locator("mark").all_text_contents())) / len(text))
    assert page.inner_text("#coverage") == f"2 marked passages, {share}% of the text"
    for piece in (first, last, first):
        assert piece[40:-40] in page.text_content("mark.current")
        assert len(page.text_content("mark.current")) < len(piece) + 120
        box, mark = (page.locator(name).bounding_box() for name in ("#marked", "mark.current"))
        assert box["y"] <= mark["y"] < box["y"] + box["height"]
        page.click("#next")
    assert is_sound(page)
    printed = " ".join(
        each.extract_text() for each in pypdf.PdfReader(io.BytesIO(page.pdf())).pages
    )
    assert "The very end." in " ".join(printed.split())


def test_a_verdict_goes_when_its_text_or_settings_change(check, writer):
    for action, *arguments in (
        ("fill", "#text", "Another text"),
        ("select_option", "#alpha", "0.001"),
    ):
        page = check(writer(key(), 40))
        assert page.is_visible("#result")
        getattr(page, action)(*arguments)
        assert not page.is_visible("#result")
    assert check("").inner_text("#verdict") == "Too little text to tell"


def test_stronger_evidence_can_be_asked_for_and_a_report_saved(check, writer):
    text = "Caf\u00e9" + writer(key(), 16)
    page = check(text)
    assert page.inner_text("#verdict") == "Watermark found"
    page.select_option("#alpha", index=2)
    assert check(text).inner_text("#verdict") != "Watermark found"
    with page.expect_download() as download:
        page.click("#save")
    report = json.loads(download.value.path().read_text())
    assert report["text_sha256"] == hashlib.sha256(text.encode()).hexdigest()
    assert (report["version"], report["settings"]["alpha"]) == (__version__, 1e-9)
    assert report["time"].endswith("Z")
    assert 1e-9 < report["result"]["p_value"] < 1e-3
    page.select_option("#alpha", index=0)
