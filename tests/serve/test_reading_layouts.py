"""Files that real writers made, whose text is easily misread or passed over."""

import io
import textwrap
import zipfile
from email.message import EmailMessage

import docx
import openpyxl
import pandas
import pypdf
import pytest
from reportlab.pdfgen.canvas import Canvas

from tests.serve import files
from tests.serve.files import documents
from wepa_serve.reading import ReadOptions, paths, read_paths
from wepa_serve.reading.readers import separated

TEXT = (
    "The ferry left the harbour a little after nine, with twelve lorries aboard and all of its "
    "lamps still lit, and the gulls followed it as far as the second buoy before they turned back "
    "towards the fish market, where the morning auction had only just begun in the cold and the "
    "buyers stood about in their long coats waiting for the first boxes to be carried in."
)
OTHER = "Nobody on the quay could remember a winter with less snow than this one."
LINES = textwrap.wrap(TEXT, 60)


def pdf(draw, prepare=lambda canvas: None):
    canvas = Canvas(out := io.BytesIO())
    prepare(canvas)
    for number, line in enumerate(LINES, 1):
        draw(canvas, number, 400 - 14 * number, line)
    canvas.save()
    return out.getvalue()


def plainly(canvas, _, height, line):
    canvas.drawString(100, height, line)


def numbered(place, every=1):
    def draw(canvas, number, height, line):
        canvas.drawRightString(place, height, str(number * every + 96))
        plainly(canvas, number, height, line)

    return draw


def twice(canvas, _, height, line):
    for shift in (0, 0.4):
        canvas.drawString(100 + shift, height - shift, line)


def turned(degrees):
    def prepare(canvas):
        canvas.translate(300, 400)
        canvas.rotate(degrees)
        canvas.translate(-300, -300)

    return prepare


LAYOUTS = {
    "line numbers": lambda: pdf(numbered(80)),
    "line numbers on the right, in fives": lambda: pdf(numbered(520, 5)),
    "drawn twice": lambda: pdf(twice),
    "spaced out": lambda: pdf(lambda c, _, y, line: c.drawString(30, y, line, charSpace=3)),
    **{f"turned by {n}": lambda n=n: pdf(plainly, turned(n)) for n in (90, 180, 270)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pdf_gives_its_words_whatever_its_layout(layout):
    (found,) = documents("a.pdf", LAYOUTS[layout]())
    assert (found.content.split(), found.skipped) == (TEXT.split(), [])


@pytest.mark.parametrize(
    "garble",
    [
        lambda line: line.replace(" ", ""),
        lambda line: line.translate(str.maketrans("aeiou", "xzqkj")),
    ],
)
def test_a_pdf_whose_text_is_no_words_says_so(garble):
    (found,) = documents("a.pdf", pdf(lambda c, n, y, line: plainly(c, n, y, garble(line))))
    assert "does not come out as words" in found.note


def with_description(name):
    if name == "a.pdf":
        return pdf(plainly, lambda canvas: canvas.setSubject(OTHER))
    if name == "a.rtf":
        return files.rtf(TEXT).replace(b"\\f0 The", b"{\\info{\\doccomm %s}}The" % OTHER.encode())
    if name == "a.xlsx":
        book = openpyxl.Workbook()
        book.active.append([TEXT])
        book.properties.description = OTHER
        return files.saved(book.save)
    document = docx.Document(io.BytesIO(files.word(TEXT)))
    document.core_properties.comments = OTHER
    return files.saved(document.save)


@pytest.mark.parametrize("name", ["a.pdf", "a.docx", "a.xlsx", "a.rtf"])
def test_prose_in_the_properties_is_tested(name):
    found = documents(name, with_description(name))
    assert [(each.source, each.content) for each in found[1:]] == [(f"{name}#properties", OTHER)]


def damaged(content, member):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return files.zipped(members | {member: members[member][:-40]})


def test_a_damaged_part_is_named_and_costs_no_other():
    (word,) = documents("a.docx", damaged(files.word(TEXT), "word/styles.xml"))
    assert (word.content, "word/styles.xml, which could not be read" in word.note) == (TEXT, True)
    (deck,) = documents("a.pptx", damaged(files.slides(TEXT, OTHER), "ppt/slides/slide1.xml"))
    assert (deck.content, "slide1.xml, which could not" in deck.note) == (OTHER, True)

    book = openpyxl.Workbook()
    book.active.append([OTHER])
    book.create_sheet().append([TEXT])
    found = documents("a.xlsx", damaged(files.saved(book.save), "xl/worksheets/sheet1.xml"))
    assert (found[-1].content, any(each.problem for each in found)) == (TEXT, True)

    writer = pypdf.PdfWriter(io.BytesIO(pdf(plainly)))
    writer.pages[0][pypdf.generic.NameObject("/Annots")] = pypdf.generic.ArrayObject(
        [pypdf.generic.NumberObject(7)]
    )
    (page,) = documents("a.pdf", files.saved(writer.write))
    assert (page.content.split(), "list of comments" in page.note) == (TEXT.split(), True)


@pytest.mark.parametrize("macro", [r"\href{https://example.org}{this}", r"\frac", r"\title"])
def test_a_macro_that_the_library_fails_on_costs_no_text(macro):
    source = f"\\documentclass{{article}}\n\\begin{{document}}\n{TEXT}\n\nSee {macro}"
    words, as_written = documents("a.tex", source.encode())
    assert (TEXT in words.content, as_written.content) == (True, source)
    assert "example.org" not in words.content


@pytest.mark.parametrize("separator", ["\t", ";"])
def test_a_quoted_cell_of_two_lines_stays_whole(separator):
    replies = [OTHER, f"{OTHER}\n{OTHER}", OTHER]
    table = pandas.DataFrame({"id": [1, 2, 3], "reply": replies, "who": list("abc")})
    name = "a.tsv" if separator == "\t" else "a.csv"
    found = documents(name, table.to_csv(sep=separator, index=False).encode(), field="reply")
    assert [each.content for each in found] == replies


@pytest.mark.parametrize("place", [0, 1])
def test_a_line_over_the_limit_is_refused_and_not_split(monkeypatch, place):
    monkeypatch.setattr(separated, "MAX_CHARACTERS", 1000)
    replies = [OTHER, OTHER]
    replies.insert(place, TEXT * 9)
    found = documents("a.csv", pandas.DataFrame({"text": replies}).to_csv().encode())
    assert [each.content for each in found] == [None if TEXT in each else each for each in replies]
    assert "split it" in found[place].problem


def test_text_in_a_formula_or_stored_as_bytes_is_read():
    replies = [OTHER, f"=== Summary === {TEXT}", "=1+1"]
    table = pandas.DataFrame({"reply": replies})
    found = documents("a.xlsx", files.saved(lambda out: table.to_excel(out, index=False)))
    assert [each.content for each in found[:2]] == replies[:2]
    table = pandas.DataFrame({"reply": [OTHER.encode()], "scan": [b"\xff" * 99]})
    (found,) = documents("a.parquet", table.to_parquet())
    assert (found.content, "not tested: the bytes in scan" in found.note) == (OTHER, True)


def test_prose_in_the_names_of_fields_is_tested_or_named():
    table = pandas.DataFrame(
        {"note": ["Seen by the harbour master on Monday morning"]}, index=[TEXT]
    )
    assert TEXT in [each.content for each in documents("a.json", table.to_json().encode())]
    (found,) = documents("a.json", table.set_axis([OTHER]).to_json().encode())
    assert "not tested: the prose in the names of its fields" in found.note


def test_the_work_on_pandas_default_json_grows_with_its_rows(monkeypatch):
    class Counted(str):
        comparisons = 0
        __hash__ = str.__hash__

        def __eq__(self, other):
            Counted.comparisons += 1
            return str.__eq__(self, other)

    monkeypatch.setattr(paths, "general", lambda path, real=paths.general: Counted(real(path)))
    table = pandas.DataFrame({"reply": [f"{n} {OTHER}" for n in range(500)], "who": "a"})
    assert len(documents("a.json", table.to_json().encode())) == 500
    assert Counted.comparisons < 5000


def test_a_passage_that_only_the_html_version_has_is_kept():
    message = EmailMessage()
    message.set_content("\n\n".join([TEXT] * 9))
    message.add_alternative(files.page("\n\n".join([TEXT] * 9 + [OTHER])), subtype="html")
    assert any(OTHER in each.content for each in documents("a.eml", message.as_bytes()))


def test_links_in_a_folder_are_followed_without_looping(tmp_path):
    for folder in ("in", "elsewhere"):
        (tmp_path / folder).mkdir()
    (tmp_path / "elsewhere/a.txt").write_text(TEXT)
    links = {
        "in/there": "elsewhere",
        "elsewhere/back": "in",
        "in/lost": "nowhere",
        "in/self": "in/self",
    }
    for link, target in links.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    found = read_paths([str(tmp_path / "in")], ReadOptions())
    assert [(each.source.removeprefix(f"{tmp_path}/"), each.problem) for each in found] == [
        ("in/lost", "it is a link that leads nowhere"),
        ("in/self", "it is a link that leads nowhere"),
        ("in/there/a.txt", None),
    ]
