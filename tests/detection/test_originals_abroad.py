"""Handled text that is not English prose: other scripts, code, JSON, tables and formulas."""

# ruff: noqa: RUF001

import json
import textwrap

import pytest
from markdown_it import MarkdownIt
from tokenizers.pre_tokenizers import ByteLevel

from testbed.inputs import tokenize
from wepa_serve.measuring import handling
from wepa_vllm.detection.text.tokenizer import TextTokenizer

SENTENCES = {
    "Korean": "아침에 배가 항구를 떠나자 갈매기들이 그 뒤를 한참 동안 따라갔습니다. ",
    "Arabic": "غادرت السفينة الميناء في الصباح وتبعتها الطيور حتى آخر الخليج ثم عادت. ",
    "Hebrew": "הספינה עזבה את הנמל בבוקר והשחפים ליוו אותה עד קצה המפרץ ואז חזרו. ",
    "Hindi": "सुबह जहाज़ बंदरगाह से निकला और पक्षी बहुत दूर तक उसके पीछे उड़ते रहे। ",
    "Russian": "Утром паром вышел из гавани, и чайки долго летели за ним вслед. ",
    "Chinese": "早上渡轮离开了港口，海鸥跟着它飞了很远，然后才回到鱼市。",
    "Thai": "ตอนเช้าเรือออกจากท่าและนกนางนวลบินตามไปจนสุดอ่าวก่อนจะกลับมา",
}
ENGLISH = "The ferry left the harbour a little after nine and the gulls followed it out to sea. "
PYTHON = """def totals(path):
    # add up each kind of row in the export and
    # leave out those that were never sent
    found = {'new': 0, 'sent': 0}
    for line in open(path, encoding='utf-8'):
        kind, count = line.split(',')
        if kind in found:
            found[kind] += int(count)
    return found"""
TABLE = "| Way | Cost |\n|-----|------|\n| Tram | Fair enough |\n| Bus | Low |\n| Ferry | Steep |"
DATA = {"name": "Autumn, at last", "stops": [{"place": "inn", "hours": 2}, {}], "done": False}


@pytest.fixture(scope="module")
def share_of(demo_model):
    """The share of alpha that an original gets among the spellings of a text."""
    tokenizer = TextTokenizer(demo_model)

    def share(original, text):
        found = tokenize(text, tokenizer).candidates
        return sum(each.share for each in found if each.spelling.text.strip() == original.strip())

    return share


@pytest.mark.parametrize("language", SENTENCES)
def test_every_script_is_unwrapped_and_otherwise_left_alone(share_of, language):
    text = "\n\n".join([(SENTENCES[language] * 4).strip()] * 2)
    assert share_of(text, handling.wrapped(text, 26 if language == "Korean" else 40)) > 0.9
    assert share_of(text, text) > 0.9


def test_each_block_is_unwrapped_at_its_own_width(share_of):
    paragraph = (ENGLISH * 4).strip()
    blocks = [paragraph] * 8 + [
        handling.wrapped(paragraph, 72, "> "),
        handling.wrapped(paragraph, 40),
    ]
    assert share_of("\n\n".join([paragraph] * 10), "\n\n".join(blocks)) > 0.9


@pytest.mark.parametrize("encoding", ["latin-1", "cp1252", "cp1251", "mac_roman", "cp850"])
@pytest.mark.parametrize(
    "text", ["Они уже ушли… " * 5, "L’été où Zoé répéta ça à côté. " * 3], ids=len
)
def test_utf_8_that_was_read_in_another_encoding_comes_back(share_of, text, encoding):
    misread = "".join(
        bytes([byte]).decode(encoding, "ignore") or chr(byte) for byte in text.encode()
    )
    assert share_of(text, misread) > 0.8


def test_a_tokenizers_marks_are_undone(share_of):
    text = f"{ENGLISH}\n\n{SENTENCES['Russian'] * 2}{SENTENCES['Chinese']}"
    ((marked, _),) = ByteLevel(add_prefix_space=False, use_regex=False).pre_tokenize_str(text)
    assert share_of(text, marked) > 0.8
    assert share_of(text, text.replace(" ", "▁").replace("\n", "<0x0A>")) > 0.8


@pytest.mark.parametrize(
    "marker",
    [
        " [ID:2].",
        "[1][12].",
        ".[^3]",
        "【4:0†source】.",
        " [doc1].",
        ".²",
        " [[1]](https://a.example/b).",
    ],
)
def test_citation_markers_are_taken_out(share_of, marker):
    assert share_of(ENGLISH * 3, (ENGLISH * 3).replace(".", marker)) > 0.4


@pytest.mark.parametrize("indent", [2, 4, None])
def test_compact_json_gets_its_white_space_back(share_of, indent):
    assert share_of(json.dumps(DATA, indent=indent), json.dumps(DATA, separators=",:")) > 0.2


def test_a_rendered_table_comes_back(share_of):
    copied = "Way\tCost\nTram\tFair enough\nBus\tLow\nFerry\tSteep"
    assert share_of(TABLE, copied) > 0.5
    assert share_of(TABLE, MarkdownIt().enable("table").render(TABLE)) > 0.3


@pytest.mark.parametrize("delimiters", [("$", "$"), (r"\(", r"\)")])
def test_rendered_formulas_come_back_as_tex(share_of, delimiters):
    annotation = '<annotation encoding="application/x-tex">x &lt; \\frac{1}{2}</annotation>'
    hidden = f"<span><math><semantics><mi>x</mi>{annotation}</semantics></math></span>"
    page = f'<p>So <span class="katex">{hidden}<span><span>x</span></span></span> holds.</p>'
    assert share_of(f"So {delimiters[0]}x < \\frac{{1}}{{2}}{delimiters[1]} holds.", page) > 0.2


def test_bare_code_keeps_its_share_and_a_formatter_is_undone(share_of):
    assert share_of(PYTHON, PYTHON) > 0.8
    documented = f'def f(x):\n    """{handling.wrapped(ENGLISH * 3, 60, "    ").strip()}\n'
    documented += '    >>> f(1)\n    1\n    >>> f(2)\n    2\n    >>> f(3)\n    3\n    """'
    assert share_of(documented, documented) > 0.8
    narrow = PYTHON.replace("    ", "  ")
    for original in (PYTHON, narrow):
        assert share_of(original, PYTHON.replace("'", '"')) > 0.03
    assert share_of(PYTHON, textwrap.indent(PYTHON, "> ")) > 0.7


@pytest.mark.parametrize(
    "text",
    [
        "L’équipe a dit\u00a0: «\u00a0c’est fini\u00a0» après 11\u00a0heures d’attente.",
        "Był w\u00a0porcie i\u00a0czekał na\u00a0prom z\u00a0bratem.",
        "רשת NBC\u200f, CNN\u200f ועוד",
        "ल\u095cकी ने \u095bोर से कहा",
        "他说“渡轮已经离开”，然后就用 app 订了票。",
    ],
    ids=["French", "Polish", "Hebrew", "Hindi", "Chinese"],
)
def test_a_languages_own_typography_is_not_taken_for_handling(share_of, text):
    assert share_of(text, text) > 0.8
