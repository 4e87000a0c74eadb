"""Text from chat tools, coding agents, terminals and streams."""

import math

import pytest

from testbed import tools
from testbed.inputs import tokenize
from tests.detection.test_originals import ANSWER
from tests.detection.validity import check_spans
from tests.marking import PROSE, key, marked
from wepa_vllm.detection.text.tokenizer import TextTokenizer

LIST = (
    "1. **Basil**: good in sauces, and it isn't hard to grow on a sill that gets the sun for half "
    "of the day or longer, as long as nobody forgets to water it in the summer.\n"
    "2. **Lemon Balm**: good for itching, if you crush the leaves between your fingers and then "
    "rub them on the place (not on a wound!).\n"
    "3. **Garlic**: good in cooking.\n\nAll three come back in the spring."
)
CODE = (
    "class Greenhouse:\n    def __init__(self):\n        self.crops = []\n\n"
    "    def add(self, plant, weight):\n        if plant.weight > weight:\n"
    "            self.crops.append(plant)\n        return len(self.crops)"
)
TESTED_APART = {"stars dropped", "cut at 80 columns", "a list of lines"}
CHINESE = "我们明天早上九点出发，请不要迟到。如果下雨，就改在下午。"  # noqa: RUF001


@pytest.fixture(scope="module")
def share_of(demo_model):
    """The share of alpha of the spellings that hold an original."""
    tokenizer = TextTokenizer(demo_model)

    def share(original, text):
        found = tokenize(text, tokenizer).candidates
        return sum(each.share for each in found if original in each.spelling.text)

    return share


@pytest.mark.parametrize("form", sorted(set(tools.FORMS) - TESTED_APART))
def test_a_list_comes_back(share_of, form):
    handled = tools.FORMS[form](LIST)
    assert LIST not in handled
    assert share_of(LIST, handled) >= 0.35


@pytest.mark.parametrize(
    "form", sorted({*tools.GUTTERS, *tools.DUMPS, *tools.STREAMS} - {"printed tokens"})
)
def test_code_comes_back(share_of, form):
    assert share_of(CODE, tools.FORMS[form](CODE)) >= 0.25


@pytest.mark.parametrize("form", ["plain events", "Vercel's data stream", "Vercel's text-delta"])
def test_a_stream_with_no_spaces_is_joined(share_of, monkeypatch, form):
    monkeypatch.setattr(tools, "pieces", list)
    assert share_of(CHINESE, tools.FORMS[form](CHINESE)) > 0.8


@pytest.mark.parametrize("markers", ["kept", "lost"])
@pytest.mark.parametrize("colon", ["**:", ":**"])
def test_lost_emphasis_is_guessed(share_of, colon, markers):
    written = LIST.replace("**:", colon)
    copied = written.replace("**", "")
    if markers == "lost":
        copied = copied.replace("1. ", "").replace("2. ", "").replace("3. ", "")
    assert share_of(written, copied) >= 0.02
    assert share_of(copied, copied) > 0.8


def test_numbers_that_a_terminal_rendered_get_their_stops(share_of):
    rendered = LIST.replace(". **", " **")
    assert share_of(LIST, rendered) > 0.5


def test_words_that_a_terminal_cut_are_joined(share_of):
    text = " ".join(PROSE[600:1200].split())
    assert share_of(text, tools.FORMS["cut at 80 columns"](text)) > 0.8


def test_a_string_that_a_model_split_in_its_own_code_stays(share_of):
    parts = "".join(f'    "The ferry leaves at {n} sharp, as it always has. "\n' for n in range(6))
    code = f"NOTICE = (\n{parts})\n\ndef main():\n    print(NOTICE)"
    assert share_of("has. The ferry", code) == 0


def test_code_that_a_box_wrapped_is_joined(share_of):
    code = CODE.replace("weight:", "weight:  # heavier plants need a place nearer to the door")
    assert share_of(code, tools.FORMS["a round box"](code)) > 0.8


@pytest.mark.parametrize(
    "text",
    [
        ANSWER,
        LIST,
        CODE,
        "1. Boil the water\n2. Add the tea\n3. Wait\n4. Pour it out",
        "1: Boil the water\n2: Add the tea\n3: Wait\n4: Pour it out",
        "1 - Boil the water\n2 - Add the tea\n3 - Wait\n4 - Pour it out",
        "Take these.\n\u25cf A coat\n\u25cf A hat\n\u25cf Boots",
        "+ a coat\n+ a hat\n+ boots\n+ a scarf",
        "| day | miles |\n|---|---|\n| 1 | 4 |\n| 2 | 5 |\n| 3 | 7 |\n| 4 | 7 |",
        "The fix:\n\n```diff\n@@ -1,2 +1,3 @@\n-a = 1\n+a = 2\n+b = 3\n+c = 4\n```",
        "9:00 - breakfast\n10:00 - a walk\n11:30 - the museum\n13:00 - lunch",
        'He said "go", then "stop", then "wait", "no", "yes", "maybe" and "fine" to us.',
        'def f(s):\n    """ s is of "<" and ">".\n    f("<") or f("<>") or f("><") or f(">>")\n'
        '    and f("<<") and f("<><") is " a" """\n    return s',
        "Read *Dune* and *Emma* before the summer, and *Ulysses* after it.",
        "Use \\(a\\) and \\[b\\], or the pattern \\d+\\.\\d+ and \\w+\\.txt in a search.",
        "name: My App\nservices:\n  web:\n    image: nginx\n    ports:\n      - 80:80\n",
        '"Go home," she said.\n  "Why? "\n  "It is late."\n  "Not yet."',
        "| a | b | c | d | e | f | g |\n|---|---|---|---|---|---|---|\n| h | i | j | k | l | m |",
        "* A coat\n* A hat\n* Boots\n* A scarf",
        "Roses are red,  \nviolets are blue,  \nsugar is sweet,  \nand so are you.",
    ],
)
def test_what_a_model_writes_itself_keeps_its_share(share_of, text):
    assert share_of(text, text) > 0.9


@pytest.mark.parametrize(
    "form", ["cat -n", "a round box", "YAML as PyYAML likes it", "plain events", "printed chunks"]
)
def test_evidence_and_spans_survive(detect, writer, tokenizer, form):
    words = tokenizer.decode(marked(key(), 200, pool=writer.words)).split()
    text = "\n".join(" ".join(words[at : at + 25]) for at in range(0, len(words), 25))
    handled = tools.FORMS[form](text)
    found = detect(handled)
    assert -math.inf < found.log10_p_value < 0.9 * detect(text).log10_p_value < -10
    check_spans(found, [(handled, True)], slack=len(handled) // 8)
