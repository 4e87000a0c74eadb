import os
from pathlib import Path

ROOT = Path(__file__).parents[1]


def prepared(name):
    path = ROOT / ".cache" / name
    assert path.exists(), f"{path} is missing; run the tests with `make test`"
    return path


def python_path(*folders):
    """The variable for a process of the tests, which must begin with `startup/sitecustomize.py`."""
    return {"PYTHONPATH": os.pathsep.join(map(str, [ROOT / "tests/startup", *folders]))}
