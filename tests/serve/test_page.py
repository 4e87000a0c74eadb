"""The page, in Chromium."""

import csv
import hashlib
import io
import json
import unicodedata
from dataclasses import replace
from email.message import EmailMessage
from functools import partial

import pypdf
import pytest

from scripts.server import WEPA, http, server
from tests.marking import PROSE, STORY, context_key, entry, key, vllm_key
from tests.paths import ROOT
from tests.serve import files
from tests.serve.browser import browsing, reviewing
from tests.serve.scraping import eventually
from tests.serve.signing import claims_of, signing_key
from wepa_serve.access import file as access
from wepa_vllm import __version__, keyfile
from wepa_vllm.key import entry_of

API_KEY = "test-api-key"
MARKUP = "<img src=x onerror=\"document.title='owned'\"><script>alert(1)</script>"
NAME = "<img src=x onerror=alert(1)>"
HUMAN = f"{STORY} {PROSE[600:1500].strip()}"
FOUND, CLEAN, UNSURE = "Watermark found", "No watermark found", "Too little text to tell"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    others = map(entry_of, (key(1), context_key(), vllm_key()))
    revoked = replace(entry(2), revoked="2026-01-01T00:00:00Z")
    keyfile.create(folder / "keys.json", replace(entry(0), name=NAME), *others, revoked)
    return folder


@pytest.fixture(scope="module")
def tokens(folder):
    add = partial(access.add, folder / "access.json", keys=None)
    return {
        "slow": add(name="slow", detail="full", texts_per_minute=2),
        "reporter": add(name="reporter", detail="verdict", texts_per_minute=None),
    }


@pytest.fixture(scope="module")
def url(demo_model, folder, tokens):
    command = [WEPA, "detector", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    command += [
        "--signing-key",
        signing_key(folder / "k.pem"),
        "--access-file",
        folder / "access.json",
    ]
    with server(command, folder / "log", {"WEPA_API_KEY": API_KEY}) as url:
        yield url


@pytest.fixture(scope="module")
def text(writer):
    return writer.prose(key(), 120).strip()


@pytest.fixture(scope="module")
def kinds(text):
    """Written before the browser opens, as one kind needs a browser of its own."""
    return {name: files.DOCUMENTS[name](text) for name in ("a.docx", "a.pdf", "html.eml")}


@pytest.fixture(scope="module")
def browser(kinds):
    with browsing() as browser:
        yield browser


@pytest.fixture
def user(browser, url, request):
    with reviewing(browser, url, API_KEY, getattr(request, "param", 1100)) as reviewer:
        yield reviewer


@pytest.fixture
def stranger(browser, url):
    with reviewing(browser, url, width=360) as reviewer:
        yield reviewer


@pytest.fixture(scope="module")
def table(text):
    rows = [HUMAN, text, "=1+1", "x" * 59 + "👩‍👩‍👧 and so on"]
    return {"a.csv": files.separated([{"text": each} for each in rows]), NAME + ".docx": b"PK\3\4"}


on_both = pytest.mark.parametrize("user", [1100, 360], ids=["desktop", "phone"], indirect=True)


def report_on(url, text):
    headers = {"Authorization": f"Bearer {API_KEY}"}
    answer = http.post(f"{url}/v1/watermark/detect", json={"input": text}, headers=headers)
    return answer.json()["data"][0]["report"].encode()


def test_files_of_each_kind_are_read_and_their_reports_verify_anywhere(
    user, kinds, text, wepa, folder, tmp_path
):
    for name, content in kinds.items():
        page = user.check_files({NAME + name: content})
        assert (page.inner_text("#verdict"), NAME + name in page.inner_text("#subject")) == (
            FOUND,
            True,
        )
        shown = unicodedata.normalize("NFKC", page.text_content("#marked"))  # a PDF has ligatures
        assert shown.replace("-\n", "-").split() == text.split()
        (tmp_path / "report").write_bytes(report := user.saved("#save"))
        assert claims_of(report)["input"]["file_sha256"] == hashlib.sha256(content).hexdigest()
        for covered in (content, user.saved("#save-text")):
            (tmp_path / "covered").write_bytes(covered)
            assert wepa("verify", "report", "covered", "--public-key", folder / "k.pub")[0] == 0


def test_a_files_hash_is_signed_only_for_the_text_that_the_server_took_from_it(url, text):
    post = partial(http.post, headers={"Authorization": f"Bearer {API_KEY}"})
    (read,) = post(f"{url}/v1/watermark/page/read", content=HUMAN).json()["texts"]
    texts = [{"text": each, "receipt": read["receipt"]} for each in (HUMAN, text)]
    found = post(f"{url}/v1/watermark/page/check", json={"texts": texts, "alpha": 1e-3}).json()[
        "data"
    ]
    assert ["file_sha256" in claims_of(each["report"])["input"] for each in found] == [True, False]


@on_both
def test_the_table_is_tallied_sorted_filtered_and_kept(user, table):
    assert user.violations() == []
    page = user.check_files(table)
    assert list(user.rows().values()) == [CLEAN, FOUND, UNSURE, UNSURE, "Not checked"]
    assert page.inner_text("#tally").startswith(
        "5 texts: 1 with the watermark, 1 with none found, "
        "2 with too little text to tell, 1 not checked."
    )
    shown = page.inner_text("#rows")
    assert ("x👩‍👩‍👧…" in shown, "it is damaged or cut short\n" in shown + "\n") == (True, True)
    assert (shown + page.inner_text("#notes")).count("1 revoked key was left out") == 1

    user.calls.clear()
    page.click("#rows tr.found button")
    assert page.inner_text("#result").split("\n\n")[:2] == ["The file a.csv, row 3", FOUND]
    assert user.violations() == []
    page.press("#text", "x")
    assert (len(user.rows()), user.calls) == (5, [])
    page.click("#by-verdict button")
    assert list(user.rows().values()) == [FOUND, "Not checked", UNSURE, UNSURE, CLEAN]
    page.click("#rows button >> nth=-1")
    assert (page.inner_text("#verdict"), page.inner_text("#marked")) == (CLEAN, HUMAN)
    page.click("#by-source button")
    assert list(user.rows()) == [NAME + ".docx", *(f"a.csv, row {n}" for n in range(2, 6))]
    page.check("#only-matches")
    assert user.rows() == {"a.csv, row 3": FOUND}
    assert [row["source"] for row in json.loads(user.saved("#save-json"))] == ["a.csv:3"]
    saved = csv.DictReader(io.StringIO(user.saved("#save-csv").decode("utf-8-sig"), newline=""))
    assert [row["source"] for row in saved] == ["a.csv:3"]


def test_the_table_is_saved_and_printed_whole(user, table, text):
    many = files.separated([{"text": PROSE[n : n + 200]} for n in range(80)])
    with user.page.expect_request("**/terms"):
        user.drop(table | {"many.csv": many})
    page = user.settled()
    rows = list(
        csv.DictReader(io.StringIO(user.saved("#save-csv").decode("utf-8-sig"), newline=""))
    )
    assert [row["text"] for row in rows[1:3]] == [text, "'=1+1"]
    assert (len(rows), claims_of(rows[1]["report"])["input"]["part"]) == (85, ":3")
    saved = json.loads(user.saved("#save-json"))
    assert (saved[1]["result"]["report"], saved[2]["text"]) == (rows[1]["report"], "=1+1")
    assert (saved[1]["version"], saved[1]["settings"]["alpha"]) == (__version__, 1e-3)
    printed = "".join(each.extract_text() for each in pypdf.PdfReader(io.BytesIO(page.pdf())).pages)
    assert "many.csv, row 81" in printed


def test_texts_are_tested_together_or_by_a_column(user, writer, wepa, folder, tmp_path):
    rows = [{"who": NAME, "text": writer(context_key(), 25, n, choices=2)} for n in range(30)]
    rows += [{"who": "Ada", "text": HUMAN[n:]} for n in range(8)]
    (tmp_path / "a.jsonl").write_bytes(files.lines(rows))
    page = user.check_files({"a.jsonl": files.lines(rows)})
    assert f"(38 texts): {FOUND}" in user.click("#pool").inner_text("#pools")
    page.fill("#group", "who")
    assert user.click("#pool").locator("#pools b").all_inner_texts() == [FOUND, CLEAN]
    assert f"who “{NAME}”, field text (30 texts)" in page.inner_text("#pools")
    assert "by \u2068Ada" in page.inner_text("#rows tr >> nth=-1")
    assert "some of them carry the mark" in page.inner_text("#pools")
    assert user.violations() == []
    (tmp_path / "report").write_bytes(user.saved("#pools button >> nth=0"))
    output = wepa("verify", "report", "a.jsonl", "--public-key", folder / "k.pub")[1]
    assert (f"It covers 30 texts whose who is “{NAME}”" in output, "WARN" in output) == (
        True,
        False,
    )


def test_a_caller_cannot_pick_a_pools_texts_in_silence(url, wepa, folder, tmp_path):
    post = partial(http.post, headers={"Authorization": f"Bearer {API_KEY}"})
    rows = [{"by": name, "text": HUMAN[n:]} for n, name in enumerate("aaab")]
    (tmp_path / "a.jsonl").write_bytes(content := files.lines(rows))
    read = post(f"{url}/v1/watermark/page/read?suffix=.jsonl&group=by", content=content).json()

    def pooled(*numbers, receipt=read["receipt"]):
        texts = [{name: read["texts"][n][name] for name in ("text", "receipt")} for n in numbers]
        pool = {"files": [receipt], "group": "a", "fields": ["text"]}
        body = {"texts": texts, "alpha": 1e-3, "pool": pool}
        return post(f"{url}/v1/watermark/page/check", json=body)

    (tmp_path / "report").write_text(pooled(0, 1, 1).json()["pooled"]["report"])
    output = wepa("verify", "report", "a.jsonl", "--public-key", folder / "k.pub")[1]
    assert "WARNING: The caller left 1 text of these files out of the pool" in output
    assert pooled(0, 3).status_code == pooled(0, receipt=read["receipt"][:-9]).status_code == 400


@pytest.fixture
def authors(user):
    rows = [{"author": name, "text": HUMAN[:300]} for name in ("ada", "bob", "cy")]
    user.check_files({"a.jsonl": files.lines(rows[:2]), "b.jsonl": files.lines(rows[1:])})
    assert "by \u2068cy" in user.page.inner_text("#rows")
    user.page.fill("#group", "author")


def test_a_file_that_cannot_be_read_again_ends_the_pooling(user, authors):
    user.page.route("**/read?*", lambda route: route.fulfill(status=502), times=1)
    page = user.click("#pool")
    assert "Nothing was pooled, since a.jsonl could not be read" in page.inner_text("#trouble")
    assert page.locator("#pools li").count() == 0


def test_stopping_names_the_pools_that_are_left_and_keeps_the_focus(user, authors):
    page = user.page
    page.route("**/check", lambda route: None, times=1)  # never answered
    with page.expect_request("**/check"):
        page.click("#pool")
    page.click("#stop")
    assert page.locator("#pools b").all_inner_texts() == ["Not checked yet"] * 3
    assert (page.inner_text("#pools-left"), user.focused()) == ("Not tested: 3 of 3 pools.", "pool")
    assert user.violations() == []
    assert user.click("#resume-pools").locator("#pools b").all_inner_texts() == [UNSURE] * 3


def test_pools_and_checks_follow_changed_settings(user, authors):
    page = user.click("#pool")
    page.select_option("#alpha", index=1)
    assert (page.locator("#pools li").count(), page.is_visible("#outdated")) == (0, True)
    user.fill_more("#field", "text")
    user.click("#pool")
    claims = claims_of(user.saved("#pools button >> nth=0"))
    assert (claims["settings"]["alpha"], claims["input"]["reading"]["field"]) == (1e-6, "text")
    page.fill("#question", "Who?")
    with page.expect_request("**/check") as sent:
        user.click("#check")
    assert sent.value.post_data_json["texts"][0]["question"] == "Who?"


def test_a_file_that_was_lost_on_the_way_is_sent_again(user, text):
    user.page.route("**/read?*", lambda route: route.fulfill(status=502), times=1)
    user.check_files({"a.txt": text.encode(), "b.txt": HUMAN.encode()})
    assert user.rows() == {"a.txt": "Not checked", "b.txt": CLEAN}
    assert f"(2 texts): {FOUND}" in user.click("#pool").inner_text("#pools")


def test_a_folder_is_opened_and_a_second_drop_adds_to_the_table(user, text, tmp_path):
    (tmp_path / "class/late").mkdir(parents=True)
    for name, content in (("class/a.txt", HUMAN), ("class/late/b.txt", text), ("class/.x", text)):
        (tmp_path / name).write_text(content)
    user.check_files({"first.txt": HUMAN.encode()})
    for _ in range(2):  # the same files add nothing
        with user.page.expect_request("**/terms"):
            user.drop_from_disk(tmp_path / "class")
        user.settled()
        assert user.rows() == {"first.txt": CLEAN, "class/a.txt": CLEAN, "class/late/b.txt": FOUND}
    user.add_files({"first.txt": text.encode()})
    assert user.rows()["first.txt (2)"] == FOUND
    user.page.click("#clear")
    assert not user.page.is_visible("#batch")


def test_a_result_begins_with_its_subject_and_a_question_leaves_with_its_text(user, text):
    page = user.page
    page.fill("#question", "Who?")
    assert user.check(HUMAN).inner_text("#result").startswith("The pasted text: “\u2068The ferry")
    page.fill("#text", HUMAN + " An edit.")
    assert page.input_value("#question") == "Who?"
    with page.expect_request("**/check") as sent:
        user.check_files({"a.txt": text.encode()})
    assert sent.value.post_data_json["texts"][0]["question"] == ""
    assert page.inner_text("#result").startswith(f"The file a.txt\n\n{FOUND}")
    page.fill("#text", "Another text")
    assert (page.is_visible("#result"), page.input_value("#question")) == (False, "")


def test_each_paragraph_runs_in_its_own_direction(user):
    page = user.check("مرحبا بالعالم\nHello.")
    left_of_last_line = """() => {
        const range = document.createRange();
        range.selectNodeContents(document.getElementById("marked"));
        return [...range.getClientRects()].at(-1).left;
    }"""
    assert page.evaluate(left_of_last_line) < page.locator("#marked").bounding_box()["x"] + 9


def test_traces_stand_beside_the_verdict(user, text):
    def with_traces(route):
        answer = route.fetch().json()
        for found in filter(None, [*answer["data"], answer["pooled"]]):
            found["notes"].append({"code": "traces_only", "text": "it has only traces"})
        route.fulfill(json=answer)

    user.page.route("**/check", with_traces)
    verdict = f"{FOUND}, traces only"
    assert f"{verdict}\n\nIt has only traces." in user.check(text).inner_text("#result")
    user.check_files({"a.csv": files.separated([{"text": text}] * 2)})
    assert set(user.rows().values()) == {verdict}
    assert f"{verdict}\nIt has only traces." in user.click("#pool").inner_text("#pools")


def test_a_row_that_failed_counts_once_it_is_opened(user, table):
    user.page.route(
        "**/check", lambda route: route.fulfill(status=502, body="Bad Gateway"), times=1
    )
    page = user.check_files(table)
    assert "5 not checked" in page.inner_text("#tally")
    user.click("#rows button >> nth=1")
    assert (user.rows()["a.csv, row 3"], page.inner_text("#verdict")) == (FOUND, FOUND)
    assert "1 with the watermark, 0 with none found, 0 with too little" in page.inner_text("#tally")
    assert "1 not checked" in user.click("#resume").inner_text("#tally")


def test_failures_are_put_in_words(user):
    user.page.route("**/check", lambda route: route.abort(), times=1)
    assert user.check("A text").inner_text("#trouble").startswith("The server cannot be reached")
    assert user.violations() == []
    page = user.check_files({"big.txt": b"x" * (2**25 + 1)})
    assert "larger than this page's 32 MiB" in page.inner_text("#meaning")
    page = user.check_files({"long.txt": b"7" * 2**19})
    assert "262,144 tokens" in page.inner_text("#meaning")
    assert "262,144 tokens" in page.inner_text("#limits")
    assert "262,144 tokens" in (ROOT / "docs/files.md").read_text()


def test_the_rate_limit_is_explained_and_can_be_left(stranger, tokens, folder):
    page = stranger.page
    stranger.sign_in(tokens["slow"])
    # These are short enough to share one call, which may overdraw the rate.
    stranger.check_files({"a.csv": files.separated([{"text": HUMAN[:500]}] * 20)})
    page.fill("#text", "A text")
    page.click("#check")
    page.wait_for_selector(
        "#work:has-text('Waiting: you may test 2 texts a minute. It goes on in')"
    )
    for place in ("0", "9999"):
        page.evaluate(f"scrollTo(0, {place})")
        assert stranger.is_in_sight("#work")
    assert stranger.violations() == []
    page.click("#stop")
    assert (page.is_visible("#work"), len(stranger.rows())) == (False, 20)
    assert stranger.focused() == "check"
    page.click("#check")
    page.wait_for_selector("#work:has-text('Waiting')")
    access.revoke(folder / "access.json", "slow")
    assert "This token is revoked" in stranger.settled().inner_text("#trouble")
    assert stranger.is_in_sight("#trouble")


def test_a_missing_and_a_wrong_token_are_told_apart_and_a_reporter_gets_verdicts(
    stranger, tokens, table
):
    assert "needs an API key" in stranger.check_files(table).inner_text("#trouble")
    stranger.page.select_option("#alpha", index=2)
    stranger.sign_in("wrong")
    assert "does not know this API key" in stranger.click("#check").inner_text("#trouble")
    stranger.sign_in(tokens["reporter"])
    eventually(lambda: stranger.page.is_disabled("#alpha"))
    stranger.click("#check")
    assert list(stranger.rows().values())[:2] == [CLEAN, FOUND]


def test_a_column_and_a_question_stay_with_their_own_file(user, text):
    chat = [{"role": "user", "content": "Who?"}, {"role": "assistant", "content": text}]
    page = user.check_files({"chat.json": json.dumps(chat).encode()})
    assert "Who?" in page.inner_text("#facts")
    with page.expect_request("**/check") as sent:
        user.check(HUMAN)
    assert sent.value.post_data_json["texts"][0]["question"] == ""
    user.fill_more("#field", "REPLY")
    user.check_files(
        {"a.txt": text.encode(), "b.xlsx": files.excel([{"reply": HUMAN, "note": text}])}
    )
    assert user.rows() == {"a.txt": FOUND, "b.xlsx, row 2": CLEAN}
    assert "not tested: note (name it with the column box)" in page.inner_text("#notes")
    assert "a part was not tested" in page.inner_text("#rows")


@pytest.mark.parametrize("other_key", [context_key(), vllm_key()], ids=lambda each: each.kind)
def test_keys_of_other_kinds_are_found_and_named(user, writer, other_key):
    assert other_key.id in user.check(PROSE[:900] + writer(other_key, 60)).inner_text("#meaning")


@on_both
def test_passages_are_counted_stepped_through_and_printed_whole(user, writer):
    first, last = writer(key(0), 80), writer(key(1), 80)
    text = MARKUP + "😀" * 200 + first + " " + PROSE[:6000] + last + " The very end."
    page = user.check(text)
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
    assert user.violations() == []
    printed = " ".join(
        each.extract_text() for each in pypdf.PdfReader(io.BytesIO(page.pdf())).pages
    )
    assert "The very end." in " ".join(printed.split())


def test_a_verdict_goes_when_its_text_or_settings_change(user, writer):
    text = "Caf\u00e9" + writer(key(), 16)
    for action, *arguments in (
        ("fill", "#text", "Another"),
        ("select_option", "#alpha", "0.000000001"),
    ):
        page = user.check(text)
        assert page.inner_text("#verdict") == FOUND
        getattr(page, action)(*arguments)
        assert not page.is_visible("#result")
    assert user.check(text).inner_text("#verdict") != FOUND
    assert user.check("").inner_text("#verdict") == UNSURE


def test_all_of_it_works_by_keyboard(user, table):
    page = user.check_files(table)
    page.focus("#only-matches")
    reached = []
    while "a.csv, row 3" not in reached and len(reached) < 20:
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.textContent"))
    assert {"Save as CSV", "Print", "Verdict"} < set(reached)
    page.keyboard.press("Enter")
    assert page.evaluate("document.activeElement.textContent") == FOUND


def test_a_report_is_verified_with_no_token_and_names_what_it_covers(stranger, url, text):
    page = stranger.page
    page.click("#to-verify")
    stranger.drop({"report": report_on(url, text)}, "#signed")
    assert stranger.verification().startswith("Add the text or the file")
    stranger.choose({"human.txt": HUMAN.encode()}, "#covered-files")
    assert "not covered: human.txt" in stranger.verification()
    stranger.choose({NAME: text.encode()}, "#covered-files")
    assert stranger.verification().startswith("Not verified")
    page.click("[aria-label='Remove human.txt']")
    assert stranger.verification().startswith("Verified")
    assert (f"It covers {NAME}." in page.inner_text(".covers"), stranger.focused()) == (
        True,
        "covered-files",
    )
    assert stranger.is_in_sight("#verified")
    assert stranger.violations() == []
    assert "check" not in stranger.calls

    page.route("**/watermark/verify", lambda route: route.abort(), times=1)
    page.click("#verify-now")
    assert stranger.verification().startswith("Could not check the report")
    assert page.url.endswith("/watermark#verify")
    page.go_back()
    page.wait_for_selector("#checking")


def test_a_report_that_is_dropped_or_pasted_is_never_tested(user, url, text):
    user.page.fill("#text", report_on(url, text).decode())
    user.page.click("#check")
    assert user.verification().startswith("Add the text")
    user.page.click("#to-check")
    user.drop({"a.jws": report_on(url, text), "a.txt": text.encode()})
    assert (user.verification().startswith("Verified"), "check" in user.calls) == (True, False)


def test_other_line_ends_do_not_make_another_text(stranger, url, text):
    stranger.page.click("#to-verify")
    stranger.page.fill("#covered-text", text)
    stranger.choose({"a.jws": report_on(url, text.replace("\n", "\r\n"))}, "#signed")
    assert "the pasted text, apart from its line ends" in stranger.verification()


def test_a_result_of_the_command_verifies_with_all_that_it_left_out(
    stranger, wepa, flags, folder, text, tmp_path, monkeypatch
):
    monkeypatch.setenv("WEPA_SIGNING_KEY_FILE", str(folder / "k.pem"))
    message = EmailMessage()
    message.set_content(HUMAN)
    message.add_attachment(text, filename="essay.txt")
    message.add_attachment(b"\x89PNG", "image", "png")
    (tmp_path / "a.eml").write_bytes(content := message.as_bytes())
    of_body = wepa(*flags, "a.eml", "--json")[1].splitlines()[0]
    stranger.page.click("#to-verify")
    stranger.drop({"a.eml": content, "result.json": of_body.encode("utf-16")})
    assert "It covers one part of 2 in a.eml" in stranger.verification()
    assert "has parts that were not tested" in stranger.page.inner_text(".warnings")
    assert stranger.violations() == []
