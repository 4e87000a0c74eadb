"""Pools on the command line, and their signed reports."""

import json

import pytest

from tests import tiny_model as tiny
from tests.marking import PROSE, context_key, marked
from tests.serve import files
from tests.serve.command import records
from tests.serve.signing import claims_of, signing_key
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import pools

KEY = context_key()


@pytest.fixture
def detect(wepa, demo_model, tmp_path):
    KEY.save(tmp_path / "key.json")
    return lambda *flags: wepa(
        "detect", "--key-file", "key.json", "--tokenizer", demo_model, *flags
    )


@pytest.fixture
def rows(writer, tmp_path):
    bot = [{"author": "bot\x1b", "text": writer(KEY, 25, n, choices=2)} for n in range(30)]
    person = [{"author": 7, "text": PROSE[n : n + 150]} for n in range(600, 5000, 150)]
    (tmp_path / "posts.jsonl").write_bytes(files.lines(bot + person))
    return bot + person


def test_one_pool_for_all_or_one_for_each_author(detect, rows, demo_model):
    status, output, _ = detect("posts.jsonl", "--pool", "--json")
    *each, pooled = records(output)
    assert (status, len(each), pooled["source"], pooled["texts"]) == (0, 60, "<pool>", 60)
    assert (
        pooled["p_value"] == Detector(KEY, demo_model).pool(r["text"] for r in rows).p_value < 1e-4
    )
    *_, bot, person = detect("posts.jsonl", "--pool-by", "author")[1].splitlines()
    assert bot.startswith("<pool> (author bot\\x1b): watermarked")
    assert "some of them carry the mark" in bot
    assert person.startswith("<pool> (author 7): no watermark found")


@pytest.mark.parametrize("write", [files.parquet, files.excel, files.separated])
def test_a_table_is_pooled_by_a_column(detect, rows, tmp_path, write):
    name = {files.parquet: "a.parquet", files.excel: "a.xlsx", files.separated: "a.csv"}[write]
    (tmp_path / name).write_bytes(write([row | {"author": str(row["author"])[:3]} for row in rows]))
    found = records(detect(name, "--field", "text", "--pool-by", "author", "--json")[1])[-2:]
    assert [(each["group"], each["watermarked"]) for each in found] == [("bot", True), ("7", False)]


def test_what_is_in_no_pool_is_said(detect, rows, tmp_path, monkeypatch):
    (tmp_path / "more.jsonl").write_bytes(files.lines([{"text": PROSE[:200]}]) + b"{oops\n")
    status, _, errors = detect("more.jsonl", "--pool-by", "author")
    assert (status, "1 texts have no 'author', and are in no pool" in errors) == (1, True)
    assert (
        "all or part of 1 of its texts"
        in records(detect("more.jsonl", "--pool", "--json")[1])[-1]["note"]
    )
    monkeypatch.setattr(pools, "MAX_TOKENS", 800)
    status, output, errors = detect("posts.jsonl", "--pool-by", "author")
    assert (status, output.count("<pool>")) == (1, 1)
    assert "<pool> (author 7): a pool takes at most 800 tokens" in errors


def test_each_records_own_prompt_counts(wepa, tiny_model, tmp_path):
    KEY.save(tmp_path / "key.json")
    tokenizer = Detector(KEY, tiny_model)._pipeline.tokenizer
    answers = [tokenizer.decode(marked(KEY, 30, n, range(1, tiny.VOCABULARY))) for n in range(2)]

    def p_value(*questions):
        turns = zip(questions, answers, strict=True)
        chats = [
            [{"role": "user", "content": q}, {"role": "assistant", "content": a}] for q, a in turns
        ]
        (tmp_path / "a.jsonl").write_bytes(files.lines([{"messages": chat} for chat in chats]))
        flags = "--key-file", "key.json", "--model", tiny_model, "--pool", "--json"
        pooled = records(wepa("detect", "a.jsonl", *flags)[1])[-1]
        assert pooled["used_model"]
        return pooled["p_value"]

    assert len({p_value("Terms", "Terms"), p_value("Terms", "Work"), p_value("Work", "Terms")}) == 3


def test_a_pools_report_verifies_against_its_files_and_no_others(
    detect, wepa, rows, tmp_path, monkeypatch
):
    monkeypatch.setenv("WEPA_SIGNING_KEY_FILE", str(signing_key(tmp_path / "k.pem")))
    (tmp_path / "other.txt").write_text(PROSE[:300])

    def verify(result, *names):
        (tmp_path / "result.json").write_text(json.dumps(result))
        return wepa("verify", "result.json", *names, "--public-key", "k.pub")[:2]

    bot = records(detect("posts.jsonl", "--pool-by", "author", "--json")[1])[-2]
    assert claims_of(bot["report"])["input"]["kind"] == "pool"
    status, output = verify(bot, "posts.jsonl")
    assert (status, "Some of the texts carry the watermark" in output) == (0, True)
    assert "30 texts whose author is “bot\\x1b”, in the field text, taken together" in output
    both = records(detect("posts.jsonl", "other.txt", "--pool", "--json")[1])[-1]
    assert verify(both, "other.txt", "posts.jsonl")[0] == 0
    assert verify(both, "posts.jsonl")[0] == verify(bot, "other.txt")[0] == 1


def pools_of(output):
    return [each for each in records(output) if each["source"] == "<pool>"]


@pytest.fixture
def replies(rows):
    """A person's posts, each beside the marked one that it answers."""
    pairs = zip(rows[30:], rows[:30], strict=True)
    return [own | {"parent_text": parent["text"]} for own, parent in pairs]


def test_an_author_is_not_accused_of_the_post_that_they_answered(detect, replies, tmp_path):
    only_a_parent = {"author": 7, "parent_text": replies[0]["parent_text"]}
    (tmp_path / "a.jsonl").write_bytes(files.lines([*replies, only_a_parent]))
    status, output, errors = detect("a.jsonl", "--pool-by", "author", "--json")
    (own,) = pools_of(output)
    assert (status, own["fields"], own["texts"], own["watermarked"]) == (0, ["text"], 30, False)
    assert "not in this pool: the texts in parent_text" in own["note"]
    assert "name it with --field" in errors

    asked = detect("a.jsonl", "--pool-by", "author", "--field", "parent_text", "--json")[1]
    (parents,) = pools_of(asked)
    assert (parents["fields"], parents["watermarked"]) == (["parent_text"], True)
    assert "may_be_quoted" in [note["code"] for note in parents["notes"]]


def test_fields_side_by_side_are_joined_only_when_asked(detect, replies, tmp_path):
    rows = [{"author": "ada", "post": r["text"], "quote": r["parent_text"]} for r in replies]
    (tmp_path / "a.jsonl").write_bytes(files.lines(rows))
    *_, post, quote = detect("a.jsonl", "--pool-by", "author")[1].splitlines()
    assert post.startswith("<pool> (author ada) in post: no watermark found")
    assert quote.startswith("<pool> (author ada) in quote: watermarked")
    asked = detect("a.jsonl", "--pool-by", "author", "--field", "[post, quote]", "--json")[1]
    assert [each["texts"] for each in pools_of(asked)] == [60]


def test_files_may_each_have_their_own_name_for_their_one_field(detect, rows, tmp_path):
    renamed = [{"author": row["author"], "body": row["text"]} for row in rows[:5]]
    (tmp_path / "b.jsonl").write_bytes(files.lines(renamed))
    bot, _ = pools_of(detect("posts.jsonl", "b.jsonl", "--pool-by", "author", "--json")[1])
    assert (bot["fields"], bot["texts"]) == (["body", "text"], 35)


def test_names_that_differ_in_case_or_spaces_stay_apart_and_say_so(detect, tmp_path):
    names = ["bob", "Bob", "bob ", "ada"]
    (tmp_path / "a.jsonl").write_bytes(files.lines([{"by": n, "text": PROSE[:99]} for n in names]))
    found = pools_of(detect("a.jsonl", "--pool-by", "by", "--json")[1])
    assert [each["group"] for each in found] == names
    noted = ["similar_groups" in [note["code"] for note in each["notes"]] for each in found]
    assert (noted, "2 other values of by" in found[0]["note"]) == ([True, True, True, False], True)
