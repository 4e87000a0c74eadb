import importlib
import re

import pytest

from tests.paths import ROOT
from tests.serve.examples import PAGES
from wepa_vllm import __version__


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_every_metric_and_variable_is_documented():
    sources = [*(ROOT / "serve").rglob("*.py"), *(ROOT / "wepa_vllm").rglob("*.py")]
    names = re.findall(r'"(wepa:\w+|WEPA_[A-Z_]+)"', "".join(file.read_text() for file in sources))
    manual = "".join(page.read_text() for page in PAGES)
    assert len(names) > 15
    assert [name for name in names if name not in manual] == []


@pytest.mark.parametrize(
    "module",
    [
        "scripts.demo",
        "benchmarks.evaluation.large",
        "benchmarks.evaluation.__main__",
        "benchmarks.speed.__main__",
    ],
)
def test_the_scripts_that_the_manual_names_can_be_imported(module):
    assert importlib.import_module(module).__doc__


def test_every_code_of_a_note_is_documented():
    sources = [*(ROOT / "serve").rglob("*.py"), *(ROOT / "wepa_vllm").rglob("*.py")]
    codes = re.findall(r'Note\(\s*"(\w+)"', "".join(file.read_text() for file in sources))
    manual = (ROOT / "docs/api.md").read_text()
    assert len(codes) > 5
    assert [code for code in codes if f"`{code}`" not in manual] == []


def test_the_changelog_begins_with_this_release():
    assert re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == __version__
