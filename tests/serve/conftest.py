import pytest

from tests.marking import key
from wepa_serve.cli import main


@pytest.fixture
def wepa(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder; gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def flags(demo_model, tmp_path_factory):
    key().save(path := tmp_path_factory.mktemp("key") / "keys.json")
    return "detect", "--key-file", path, "--tokenizer", demo_model
