from pathlib import Path

ROOT = Path(__file__).parents[1]


def prepared(name):
    path = ROOT / ".cache" / name
    assert path.exists(), f"{path} is missing; run the tests with `make test`"
    return path
