"""Text that was quoted, pasted, saved and mailed."""

import contextlib
import html
import json
import re
import string
import textwrap
import tracemalloc
import unicodedata
from urllib.parse import quote

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.hostile import SHAPES
from testbed.inputs import tokenize
from tests.detection.validity import accuses, check_spans, valid
from tests.marking import PROSE, STORY, context_key, key, marked
from wepa_serve.measuring import handling
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.weights import Hypothesis
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.originals import Spelling, originals
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.key import entry_of

ANSWER = (
    "Here's a well-known way to find an efficient route between two offices, and it isn't "
    'hard. The café on the corner calls it "the first rule of travel" - nobody knows why.\n\n'
    "1. **Measure**: Write down the distance of every street that you could reasonably take, and "
    "put the figures in a table.\n\n"
    "2. **Compare**: Add them up for each route, and keep the smallest total that you see.\n\n"
    "That is all there is to it, though a larger town will take considerably longer to finish."
)
FORMS = handling.REVERSIBLE | {
    "crlf": lambda text, _: text.replace("\n", "\r\n"),
    "bom": lambda text, _: "\ufeff" + text,
    "nfd": lambda text, _: unicodedata.normalize("NFD", text),
    "no-break": lambda text, _: text.replace(" ", "\u00a0"),
    "zero-width": lambda text, _: "\u200b".join(text),
    "wrapped": lambda text, _: handling.wrapped(text, 40),
    "quoted, not wrapped": lambda text, _: textwrap.indent(text, "> ", lambda line: True),
    "justified": lambda text, _: handling.wrapped(text.replace(", ", ",   "), 60),
    "entities": lambda text, _: html.escape(text),
    "a form's field": lambda text, _: handling.quote(text).replace("%20", "+"),
    "JSON in JSON": lambda text, _: json.dumps({"body": json.dumps({"text": text})}),
    "bytes": lambda text, _: repr(text.encode()),
    "HTML in JSON": lambda text, rng: json.dumps([handling.html_source(text, rng)]),
    "Greek o": lambda text, _: text.replace("o", "\u03bf"),
    "all look-alikes": lambda text, _: text.translate(
        str.maketrans("aeopcxI", "\u0430\u0435\u043e\u0440\u0441\u0445\u0406")
    ),
    **{
        f"prefix {prefix!r}": lambda text, _, prefix=prefix: handling.wrapped(text, 60, prefix)
        for prefix in (">>> ", "> " * 30, "\t", "# ", " * ", "-- ", "% ", "| ", "JD> ", "web-1  | ")
    },
}
FORMS.pop("word processor, quoted twice, mailed")  # it adds a line of its own


@pytest.fixture(scope="module")
def candidates(demo_model):
    tokenizer = TextTokenizer(demo_model)
    return lambda text: {c.spelling.text.strip(): c for c in tokenize(text, tokenizer).candidates}


@pytest.mark.parametrize("form", FORMS)
def test_the_original_comes_back_exactly(candidates, form):
    changed = FORMS[form](ANSWER, np.random.default_rng(0))
    found = candidates(changed)
    assert changed != ANSWER
    assert found[ANSWER].share > 0.4
    assert found[ANSWER].undone
    assert sum(each.share for each in found.values()) == pytest.approx(1)


@pytest.mark.parametrize("form", ["Markdown rendered and copied", "lower case", "upper case"])
def test_a_good_guess_at_what_was_lost(candidates, form):
    text = "Here are two rules for Indonesia:\n\n"
    text += "1. **Measure**: I say so. It helps.\n\n2. **Compare**: It is quick."
    assert candidates(handling.LOSSY[form](text, None))[text].share > 0.2


def as_a_headline(text):
    return re.sub(r"\b[a-z]{4,}", lambda word: word[0].capitalize(), text)


@pytest.mark.parametrize("titled", [str.title, string.capwords, as_a_headline])
def test_title_case_is_undone(demo_model, writer, titled):
    text = writer(context_key(), 60).strip()
    plain, found = Detector(context_key(), demo_model).detect([text, titled(text)])
    assert found.undone == ["a change of case"]
    assert found.log10_p_value < 0.8 * plain.log10_p_value < -10


def test_a_heading_in_title_case_is_left_alone(candidates):
    text = "Seven Simple Habits Every Serious Writer Should Learn Before Starting"
    assert "Seven simple habits every serious writer" in " ".join(candidates(text))
    assert list(candidates(f"{text}\n\n{STORY}")) == [f"{text}\n\n{STORY}"]


@pytest.mark.parametrize("form", [*handling.REVERSIBLE, "crlf", "zero-width", "JSON in JSON"])
def test_evidence_and_spans_survive(detect, writer, tokenizer, form):
    text = writer.prose(key(), 120)
    change, rng = (handling.REVERSIBLE | FORMS)[form], np.random.default_rng(0)
    found, changed = detect(change(text, rng)), change(text, np.random.default_rng(0))
    assert found.log10_p_value < 0.94 * detect(text).log10_p_value < -40
    check_spans(found, [(changed, True)], slack=70)
    assert found.spans[-1].token_end <= found.num_tokens == len(tokenizer.encode(changed).ids)


def test_a_quotation_is_found_within_a_reply(detect, writer):
    quoted = handling.wrapped(writer.prose(key(), 120), 60, "> ")
    pieces = [
        (handling.wrapped(PROSE[:700]) + "\n\n", False),
        (quoted, True),
        ("\n\n" + PROSE[900:1200], False),
    ]
    found = detect("".join(piece for piece, _ in pieces))
    assert found.undone[0] == "quote marks before lines"
    check_spans(found, pieces)


def test_look_alikes_are_reported_even_without_a_mark(detect):
    found = detect(PROSE[:600].replace("e", "\u0435"))
    assert (found.watermarked, found.undone) == (False, ["look-alike letters of another script"])


RUSSIAN = (
    "Это простой способ найти дорогу, а сор и роса ему не помеха. Он написан на Java, и с ним "  # noqa: RUF001
    "легко."
)


@pytest.mark.parametrize(
    "text",
    [
        ANSWER,
        RUSSIAN,
        "Η γάτα είναι στο σπίτι και το παιδί παίζει.",  # noqa: RUF001
        "你好，世界！这是一个例子：请输入（姓名）。\n第二行也是中文。",  # noqa: RUF001
        "The angle \u03b1 is small, and 5 \u03bcm is thin. Family: 👩‍👩‍👧",
        'Use:\n\n```html\n<p>Tom &amp; Jerry</p>\n```\n\n```json\n{"a": "x\\ny"}\n```',
        "def f(x):\n    if x < 3 and x > 1:\n        return [x,\n                x]\n    return 0",
        "Use List<int> and $\\nabla \\times F$ in C:\\new\\table, or http://a.example/b%20c.",
        json.dumps({f"field_{n}": "some words in small letters" for n in range(30)}, indent=2),
        "def f(x):\n" + "    x = g(x)  # and so on\n" * 30,
        "Things to pack:\n- a coat\n- a hat\n   - the warm one\n   - the other one\n- boots",
        "The moon is high above the hill,\nThe night is cold, the air is still,\nAnd I am far.",
        "| name | size |\n|------|------|\n| a    | 1    |\n| bcd  | 22   |",
    ],
)
def test_what_a_model_writes_itself_keeps_its_share(candidates, text):
    assert candidates(text)[text.strip()].share > 0.9


def test_a_doubtful_spelling_is_tested_only_if_it_changes_enough(candidates):
    def with_dashes(count, length):
        return PROSE[600 : 600 + length].replace(", ", "\u2014", count)

    assert len(candidates(with_dashes(1, 1000))) == 1
    assert len(candidates(with_dashes(3, 1000))) == 2
    assert len(candidates(with_dashes(1, 150))) == 2


def test_a_page_that_the_model_wrote_is_still_tested_as_it_is(candidates):
    page = "<html>\n<body>\n  <h1>It's mine</h1>\n  <p>Hello</p>\n</body>\n</html>"
    assert candidates(page)[page].share >= 0.3


def test_latin_letters_in_russian_words_are_folded_too(candidates):
    assert candidates(RUSSIAN.replace("\u043e", "o"))[RUSSIAN].share > 0.9


def test_characters_that_the_model_wrote_keep_their_evidence(detect, writer, tokenizer):
    extras = ["\u2019", "\u201d", "\u00a0", "\u2026", "\u200b"]
    pool = [n for n in range(tokenizer.get_vocab_size()) if tokenizer.decode([n]) in extras]
    words, picks = marked(key(), 120, pool=writer.words), marked(key(), 120, 0, pool, len(pool))
    ids = [picks[n] if n % 4 == 2 else words[n] for n in range(120)]
    as_text = detect(tokenizer.decode(ids))
    assert as_text.log10_p_value == pytest.approx(detect(ids).log10_p_value, abs=0.1)
    assert as_text.undone == []


def test_other_scripts_emoji_and_broken_characters(detect, tokenizer):
    decoded = {token: tokenizer.decode([token]) for token in range(tokenizer.get_vocab_size())}
    pool = [t for t, s in decoded.items() if s.strip().isalpha() and ord(s.strip()[0]) > 0x390]
    before, text = "👩‍👩‍👧 日本語 " * 30, tokenizer.decode(marked(key(), 150, pool=pool))
    check_spans(detect(before + text), [(before, False), (text, True)], slack=20)
    assert detect("\ud800 \x00" + text).watermarked


@pytest.mark.usefixtures("no_first_look")
def test_p_values_pay_for_every_spelling(demo_model, monkeypatch):
    """These spellings have few tokens in common, so each is a fresh chance."""
    tokenizer = TextTokenizer(demo_model)
    item = tokenize(quote(ANSWER[:90].upper()).replace("%20", "  "), tokenizer)
    assert len(item.candidates) >= 3

    def p_values():
        keys = (entry_of(context_key(seed)) for seed in range(2000))
        pipelines = (Pipeline.of([each], tokenizer, threads=1) for each in keys)
        return [pipeline.test([item], Options())[0].p_value for pipeline in pipelines]

    assert valid(p_values())
    monkeypatch.setattr(Hypothesis, "log_weight", 0.0)
    assert accuses(p_values())


@pytest.mark.parametrize("shape", SHAPES)
def test_memory_is_linear_in_hostile_text(candidates, shape):
    """Their time is in `benchmarks.speed`; anything quadratic would hang here."""
    peaks = []
    for size in (10_000, 100_000):
        text = SHAPES[shape](size)
        tracemalloc.start()
        assert candidates(text)
        peaks.append(tracemalloc.get_traced_memory()[1] / len(text))
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


PIECES = [*"aZ \n\r\t>-*#\"'\\%=<&;.:\u00e9\u200b\u0430\ufb01\ud800", "<p>", "&amp;", "=3D", "%20"]
PIECES += ["1. ", "```", "well-\n", "> ", "\\n", " the quick brown fox jumps over"]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=60).map("".join), st.sampled_from([*FORMS]))
def test_any_spelling_of_any_text_points_into_the_input(text, form):
    with contextlib.suppress(UnicodeError):  # a form may refuse half of a surrogate pair
        text = FORMS[form](text, np.random.default_rng(0))
    found = originals(Spelling.sent(text), len)
    assert sum(each.share for each in found) == pytest.approx(1)
    for spelling in (each.spelling for each in found if each.spelling.text):
        assert len(spelling.origins) == len(spelling.text) + 1
        for start, end in spelling.sources(0, len(spelling.text)):
            assert 0 <= start <= end <= len(text)
