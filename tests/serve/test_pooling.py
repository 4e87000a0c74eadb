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
    assert "It covers 30 texts whose author is bot\\x1b, taken together, from posts.jsonl" in output
    both = records(detect("posts.jsonl", "other.txt", "--pool", "--json")[1])[-1]
    assert verify(both, "other.txt", "posts.jsonl")[0] == 0
    assert verify(both, "posts.jsonl")[0] == verify(bot, "other.txt")[0] == 1
