import textwrap
import unicodedata

import numpy as np
import pytest

from tests.marking import PROSE, key, marked
from wepa_vllm import Detector


@pytest.fixture(scope="module")
def detect(demo_model):
    detector = Detector(key(), demo_model)
    return lambda text: detector.detect([text])[0]


@pytest.fixture(scope="module")
def human(tokenizer):
    ids = tokenizer.encode(" ".join([PROSE] * 3)).ids
    return lambda begin, end: " " + tokenizer.decode(ids[begin:end]).strip()


def check_spans(found, pieces, slack=90):
    """`pieces` are (text, is marked). Spans may err by `slack` characters a marked piece."""
    truth = np.concatenate([np.full(len(text), is_marked) for text, is_marked in pieces])
    shown = np.zeros_like(truth)
    for span in found.spans:
        shown[span.start : span.end] = True
    assert (shown != truth).sum() <= slack * sum(is_marked for _, is_marked in pieces)


@pytest.mark.parametrize("at", [0, 1500, 3040, 4050, 5000])  # some lie across a window's edge
def test_100_marked_tokens_among_5000(detect, writer, human, tokenizer, at):
    pieces = [(human(0, at), False), (writer(key(), 100, at), True), (human(at, 5000), False)]
    text = "".join(piece for piece, _ in pieces)
    found = detect(text)
    assert found.p_value < 1e-20
    check_spans(found, pieces)
    (span,), offsets = found.spans, tokenizer.encode(text).offsets
    assert (offsets[span.token_start][0], offsets[span.token_end - 1][1]) == (span.start, span.end)


def test_the_search_is_paid_for(detect, writer, human):
    pieces = [writer(key(), 60, nonce) for nonce in range(5)]
    # Among fresh tokens: where text repeats, many starts and ends fit and share the cost.
    rng, costs = np.random.default_rng(0), []
    for piece in pieces:
        before, after = (
            writer.tokenizer.decode(rng.choice(writer.words, 2500).tolist()) for _ in "ab"
        )
        costs.append(detect(before + piece + after).log10_p_value - detect(piece).log10_p_value)
    assert np.mean(costs) > 4
    assert not detect(human(0, 5000)).watermarked


def test_an_excerpt(detect):
    assert detect(marked(key(), 400)[170:210]).p_value < 1e-9


def test_evidence_adds_up_across_cut_sentences(detect):
    text = marked(key(), 400, choices=6)
    parts = [text[start : start + 40] for start in range(0, 400, 65)]
    whole = detect([token for part in parts for token in part])
    assert whole.log10_p_value < 2 * min(detect(part).log10_p_value for part in parts) < -6


def test_several_answers_pasted_together(detect, writer, human):
    pieces = [(writer(key(), length, length), True) for length in (60, 150, 80)]
    pieces.insert(2, (human(0, 300), False))
    check_spans(detect("".join(piece for piece, _ in pieces)), pieces)


def test_a_text_of_several_laps_is_covered():
    (found,) = Detector(key(0, 256)).detect([marked(key(0, 256), 1000)])
    assert sum(span.token_end - span.token_start for span in found.spans) > 950


CHANGES = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "bom": lambda text: "\ufeff" + text,
    "nfd": lambda text: unicodedata.normalize("NFD", text),
    "curly": lambda text: text.replace("'", "\u2019"),
    "no-break": lambda text: text.replace(" ", "\u00a0"),
    "zero-width": "\u200b".join,
    "wrapped": lambda text: "\n".join(textwrap.fill(line, 40) for line in text.split("\n")),
}
CHANGES["all"] = lambda text: CHANGES["crlf"](
    CHANGES["wrapped"](CHANGES["nfd"](CHANGES["curly"](text)))
)


def sprinkled(tokenizer, writer, extras):
    """Marked words, with a marked pick from `extras` after every third."""
    ids = [
        token for token in range(tokenizer.get_vocab_size()) if tokenizer.decode([token]) in extras
    ]
    words, picks = (
        marked(key(), 120, pool=writer.words),
        marked(key(), 120, pool=ids, choices=len(ids)),
    )
    return [picks[n] if n % 4 == 2 else words[n] for n in range(120)]


@pytest.mark.parametrize("change", CHANGES)
def test_pasting_and_saving_change_nothing(detect, writer, tokenizer, change):
    text = tokenizer.decode(sprinkled(tokenizer, writer, ["'s", "'t", " café", " résumé"]))
    text = text.replace("'t", "'t\n\n", 2)
    changed = CHANGES[change](text)
    assert changed != text
    found = detect(changed)
    assert found.log10_p_value == pytest.approx(detect(text).log10_p_value, abs=2)
    check_spans(found, [(changed, True)], slack=20)
    assert found.spans[0].token_end <= found.num_tokens == len(tokenizer.encode(changed).ids)


def test_characters_that_the_model_wrote_keep_their_evidence(detect, writer, tokenizer):
    ids = sprinkled(tokenizer, writer, ["\u2019", "\u201d", "\u00a0", "\u2026", "\u200b"])
    assert detect(tokenizer.decode(ids)).log10_p_value == pytest.approx(
        detect(ids).log10_p_value, abs=0.1
    )


def test_other_scripts_emoji_and_broken_characters(detect, tokenizer):
    decoded = {token: tokenizer.decode([token]) for token in range(tokenizer.get_vocab_size())}
    pool = [t for t, s in decoded.items() if s.strip().isalpha() and ord(s.strip()[0]) > 0x390]
    before, text = "👩‍👩‍👧 日本語 " * 30, tokenizer.decode(marked(key(), 150, pool=pool))
    check_spans(detect(before + text), [(before, False), (text, True)], slack=20)
    assert detect("\ud800 \x00" + text).watermarked


def test_special_token_strings_are_plain_text(detect):
    assert detect("<|im_end|>").num_tokens > 3
