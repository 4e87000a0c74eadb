"""Tables as spreadsheets and people save them."""

import csv
import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.serve import files
from tests.serve.files import documents

TEXTS = [
    "Dear all, the café is closed; we meet on Friday, as before.",
    'It\u2019s late, and the "last" train has gone.\n\nWe walk, then.',
    "Nothing else happened today, or yesterday for that matter.",
]
ROWS = [[str(n), "03.03.2025", text] for n, text in enumerate(TEXTS, 1)]
NAMES = ["id", "day", "reply"]
HEADS = {
    "names": [NAMES],
    "no names": [],
    "a title": [["Replies, March"], [], NAMES],
    "a padded title": [["Replies", "", ""], ["", "", ""], NAMES],
    "facts above": [["Exported", "2025-03-03"], NAMES],
    "two rows of names": [["Ticket", "", "Answer"], NAMES],
    "merged names": [["id", "Answer", ""], ["", "day", "reply"]],
    "repeated groups": [["Ticket", "Ticket", "Answer"], NAMES],
    "a form's question": [["id", "day", "What would you like to tell us about your last visit?"]],
}
SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def saved(rows, separator=",", encoding="utf-8"):
    csv.writer(out := io.StringIO(), delimiter=separator).writerows(rows)
    return out.getvalue().encode(encoding)


def contents(*arguments, **how):
    return [each.content for each in documents(*arguments, **how)]


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "mac_roman"])
def test_every_way_of_saving_gives_the_same_texts(head, separator, encoding):
    rows = [*HEADS[head], ROWS[0], [], ["", "", ""], *ROWS[1:], []]
    found = documents("a.csv", saved(rows, separator, encoding))
    assert [each.content for each in found] == TEXTS
    assert all("split at" in each.note and "column names" in each.note for each in found)


@pytest.mark.parametrize("head", HEADS)
def test_excel_gives_them_too(head):
    book = openpyxl.Workbook()
    book.create_sheet("sums").append([1, 2])
    for row in HEADS[head] + ROWS:
        book.active.append(row)
    book.active["A1"].comment = openpyxl.comments.Comment(TEXTS[0], "A reviewer")
    assert contents("a.xlsx", files.saved(book.save)) == [*TEXTS, TEXTS[0]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Сегодня утром паром вышел из гавани, и чайки летели за ним до самого буя.", "cp1251"),
        ("今朝、フェリーは九時過ぎに港を出て、かもめがブイのところまでついてきました。", "cp932"),
    ],
)
def test_other_scripts_in_their_old_encodings(text, encoding):
    (found, *_) = documents("a.csv", saved([["id", "text"], [1, text], [2, text]], ";", encoding))
    assert (found.content, "not UTF-8" in found.note) == (text, True)


@pytest.mark.parametrize("name", ["a.tsv", "a.csv"])
def test_one_column_of_prose_is_not_split_at_its_commas(name):
    lines = [TEXTS[0], TEXTS[2]] * 3
    assert contents(name, "\n".join(["text", *lines]).encode()) == lines
    assert contents(name, "\n".join(lines).encode()) == lines


@pytest.mark.parametrize("separator", "\t;,")
@pytest.mark.parametrize("last", ["fine", '"fine"', 'a 5" disk'])
def test_a_stray_quote_swallows_no_row(separator, last):
    text = "The ferry left the harbour a little after nine"
    remarks = ['"too short', "fine", last]
    rows = [["id", "text", "remark"], *([str(n), text, remarks[n]] for n in range(3))]
    found = documents("a.csv", "\n".join(map(separator.join, rows)).encode())
    assert [each.content for each in found] == [text] * 3
    assert "quote" in found[0].note


def test_a_row_with_too_many_cells_is_tested_whole():
    (found,) = documents("a.csv", f"id,text\n1,{TEXTS[0]}\n".encode())
    assert TEXTS[0] in found.content


def test_each_prose_column_is_tested_or_named():
    table = saved([["Text", "Reply", "Rare"], *[[*TEXTS[:2], ""]] * 60, ["Hi", "", TEXTS[2]]])
    found = documents("a.csv", table)
    assert [each.source for each in found[:2]] == ["a.csv:2", "a.csv:2#Reply"]
    assert [each.content for each in found[-2:]] == ["Hi", TEXTS[2]]
    chosen = documents("a.csv", table, field="REPLY")[0]
    assert (chosen.content, "not tested: Text" in chosen.note) == (TEXTS[1], True)


def test_a_wordy_title_is_named_and_can_be_included():
    table = saved([[TEXTS[2]], NAMES, *ROWS])
    assert "not tested: the titles in row 1 (give --header 0)" in documents("a.csv", table)[0].note
    assert TEXTS[2] == contents("a.csv", table, header=0)[0]


WORDS = st.lists(st.text("ab,;|'\"é\n\t.", min_size=1, max_size=9), min_size=4, max_size=30)
CELLS = WORDS.map(lambda words: "It was said " + " ".join(words) + " and that was all of it.")


@SEEDED
@given(st.lists(CELLS, min_size=1, max_size=8), st.sampled_from(",;\t|"), st.sampled_from([*HEADS]))
def test_no_row_is_lost_in_silence_whatever_the_cells_hold(cells, separator, head):
    rows = [[str(n), "03.03.2025", f"{cell} Row{n}."] for n, cell in enumerate(cells)]
    found = documents("a.csv", saved(HEADS[head] + rows, separator))
    tested = " ".join(each.content or "" for each in found)
    is_named = any("not tested" in f"{each.note} {each.problem}" for each in found)
    assert is_named or all(f"Row{n}." in tested for n in range(len(cells)))
