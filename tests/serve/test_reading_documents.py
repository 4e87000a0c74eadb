"""The corners of documents, mail and archives: all their prose is tested, or named."""

import io
import re
import tarfile
import unicodedata

import pypdf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reportlab.pdfgen.canvas import Canvas

from tests.marking import PROSE
from tests.serve import files
from tests.serve.files import documents
from tests.serve.test_reading_tables import SEEDED
from wepa_serve.measuring import handling

BODY = "The ferry left the harbour a little after nine."
NOTE = "The gulls followed it as far as the outer buoy."
ASIDE = "Somebody ought to check the time of that ferry."
WORD = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
LIST = "Do this:\n\n1. Mix it all.\n2. Bake it well."


def by_source(name, content):
    return {each.source: each.content for each in documents(name, content)}


def test_words_notes_comments_and_tracked_changes():
    def part(*paragraphs):
        return f"<w:part {WORD}>{''.join(f'<w:p>{each}</w:p>' for each in paragraphs)}</w:part>"

    def run(text, tag="t"):
        return f"<w:r><w:{tag}>{text}</w:{tag}></w:r>"

    members = {
        "word/document.xml": part(
            f"<w:moveFrom>{run(BODY)}</w:moveFrom>",
            f"<w:ins><w:hyperlink>{run('New.')}</w:hyperlink></w:ins>",
            f"<w:del>{run(ASIDE, 'delText')}</w:del><w:moveTo>{run(BODY)}</w:moveTo>",
        ),
        "word/footnotes.xml": part(run(NOTE)),
        "word/comments.xml": part(run(ASIDE)),
        "word/media/image1.png": b"",
    }
    assert by_source("a.docx", files.zipped(members)) == {
        "a.docx": f"New.\n\n{BODY}\n\n{NOTE}",
        "a.docx#comments": ASIDE,
        "a.docx#deleted": ASIDE,
    }
    assert "not tested: 1 picture" in documents("a.docx", files.zipped(members))[0].note


def test_opendocuments_lists_notes_and_comments():
    styles = '<text:list-style style:name="L"><text:list-level-style-number text:level="1"/>'
    items = (
        f"<text:list-item><text:p>{e[3:]}</text:p></text:list-item>" for e in LIST.split("\n")[2:]
    )
    body = (
        f"<text:p>Do<text:s/>this:</text:p>"
        f'<text:list text:style-name="L">{"".join(items)}</text:list>'
        f"<text:p>{BODY[:9]}<text:note><text:p>{NOTE}</text:p></text:note>{BODY[9:]}"
        f"<office:annotation><text:p>{ASIDE}</text:p></office:annotation></text:p>"
    )
    assert by_source("a.odt", files.opendocument(body, styles + "</text:list-style>")) == {
        "a.odt": f"{LIST}\n\n{BODY}\n\n{NOTE}",
        "a.odt#comments": ASIDE,
    }


def test_rtfs_lists_notes_and_comments():
    source = (
        rf"{{\rtf1\ansi {{\pntext 1.\tab}}{BODY}{{\footnote {{\i {NOTE}}}}}"
        rf"{{\*\annotation {ASIDE}}} It\'92s done.}}"
    )
    assert by_source("a.rtf", source.encode()) == {
        "a.rtf": f"1. {BODY} It\u2019s done.\n\n{NOTE}",
        "a.rtf#comments": ASIDE,
    }


def test_a_speakers_notes():
    assert by_source("a.pptx", files.slides(BODY, NOTE)) == {"a.pptx": f"{BODY}\n\n{NOTE}"}


def test_latex_as_set_and_as_written():
    source = "\\section{Steps}\nDo\nthis:\n\\begin{enumerate}\n\\item Mix it all.\n"
    source += f"\\item Bake it well.\n\\end{{enumerate}}\n% {ASIDE}"
    assert by_source("a.tex", source.encode()) == {
        "a.tex": f"Steps\n\n{LIST}",
        "a.tex#source": source,
    }


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_a_pdf_in_columns_with_a_running_header_and_page_numbers(columns):
    paragraphs = [
        " ".join(re.findall(r"[A-Za-z]+", PROSE[n : n + 700])) + "." for n in range(0, 9000, 700)
    ]
    source = f"<h1>A title that runs right across the page</h1><div style='columns: {columns}'>"
    source += "".join(f"<p align=justify>{each}</p>" for each in paragraphs)
    content = files.printed(
        source,
        display_header_footer=True,
        header_template="<p style='font-size: 9px'>Harbour News</p>",
        footer_template="<p style='font-size: 9px'>Page <span class=pageNumber></span></p>",
        margin=dict.fromkeys(("top", "bottom", "left", "right"), "2cm"),
    )
    (found,) = documents("a.pdf", content)
    text = unicodedata.normalize("NFKC", found.content)
    assert text.split()[8:] == " ".join(paragraphs).split()
    assert sum(each in text for each in paragraphs) >= len(paragraphs) - 1  # lines are joined


def test_a_pdfs_lists_keep_their_markers():
    text = f"{LIST}\n\nThen serve it with these:\n\n- **Cream**: a little.\n\n- **Jam**: a lot."
    text = f"{BODY} {NOTE} {ASIDE} {BODY}\n\n{text}"
    assert documents("a.pdf", files.printed(handling.html_source(text, None)))[0].content == text


def test_a_pdfs_form_fields_comments_attachments_and_scanned_pages():
    canvas = Canvas(out := io.BytesIO())
    canvas.drawString(50, 700, BODY)
    canvas.acroForm.textfield(name="essay", value=NOTE)
    canvas.textAnnotation(ASIDE)
    canvas.save()
    writer = pypdf.PdfWriter(clone_from=out)
    writer.add_blank_page()
    writer.add_attachment("more.txt", BODY.encode())
    content = files.saved(writer.write)
    assert by_source("a.pdf", content) == {
        "a.pdf": f"{BODY}\n\n{NOTE}",
        "a.pdf#comments": ASIDE,
        "a.pdf/more.txt": BODY,
    }
    assert "not tested: pages without text" in documents("a.pdf", content)[0].note


def test_a_mailbox_with_versions_attachments_and_pictures():
    same = files.mail(f"{BODY}\nFrom now on it is ten.", cte="7bit")
    same.add_alternative(files.page(BODY), "html")
    stub = files.mail("Please view this message in a browser.")
    stub.add_alternative(files.page(NOTE * 2), "html")
    carrier = files.mail("See the file.")
    carrier.add_attachment(files.word(ASIDE), "application", "octet-stream", filename="b.docx")
    carrier.add_attachment(b"\x89PNG\0", "image", "png")
    for each in (same, stub, carrier):
        each.set_unixfrom("From a@example.com Mon Mar  3 09:00:00 2025")
    box = b"".join(m.as_bytes(unixfrom=True) + b"\n" for m in (same, stub, carrier))
    found = {each.source: each for each in documents("Inbox", box)}
    assert list(found) == [
        "Inbox:1",
        "Inbox:2",
        "Inbox:2#other version",
        "Inbox:3",
        "Inbox:3/b.docx",
    ]
    assert found["Inbox:1"].content == f"{BODY}\nFrom now on it is ten."
    assert NOTE in found["Inbox:2"].as_shown()
    assert "not tested: pictures" in found["Inbox:3"].note
    assert found["Inbox:3/b.docx"].content == ASIDE


@pytest.mark.parametrize("declared", ["iso-8859-1", "us-ascii", "utf-8", "windows-1252", "x-none"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_mail_that_declares_the_wrong_character_set(declared, encoding):
    text = "It\u2019s in the café, and we\u2019re late."
    head = f"Content-Type: text/plain; charset={declared}\n\n".encode()
    assert by_source("a.eml", head + text.encode(encoding)) == {"a.eml": text}


def test_archives_go_on_after_a_bad_member():
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w:xz") as tar:
        member = tarfile.TarInfo("deep/.note.txt")
        member.size = len(NOTE)
        tar.addfile(member, io.BytesIO(NOTE.encode()))
    members = {"bad.pdf": "no", "__MACOSX/._a": b"\0", "more.tar.xz": out.getvalue(), "a.txt": BODY}
    assert by_source("a.zip", files.zipped(members)) == {
        "a.zip/bad.pdf": None,
        "a.zip/more.tar.xz/deep/.note.txt": NOTE,
        "a.zip/a.txt": BODY,
    }


def test_archives_within_archives_share_one_limit():
    nested = BODY.encode()
    for _ in range(6):
        nested = files.zipped({"a": nested})
    assert "within over 4 other files" in documents("a", nested)[0].problem
    harmless = files.zipped({"spaces.txt": b" " * 2**22})
    found = documents("a.zip", files.zipped({f"{n}.zip": harmless for n in range(100)}))
    assert len(found) < 12
    assert "was not read" in found[-1].problem


SAMPLES = {name: write(BODY) for name, write in files.DOCUMENTS.items() if name != "a.pdf"}
SAMPLES |= {name: write([{"id": "1", "text": BODY}] * 2) for name, write in files.RECORDS.items()}


@SEEDED
@given(st.sampled_from(sorted(SAMPLES)), st.floats(0, 1), st.binary(max_size=9), st.integers(0, 99))
def test_damage_gives_a_result_or_a_problem_that_quotes_nothing(name, where, junk, removed):
    place = int(where * len(SAMPLES[name]))
    found = documents(name, SAMPLES[name][:place] + junk + SAMPLES[name][place + removed :])
    for each in found:
        assert (each.content is None) == bool(each.problem)
        assert "harbour a little" not in f"{each.problem} {each.note}"
