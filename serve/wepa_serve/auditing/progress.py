"""A progress bar that does not flood a log."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 30


def progress(total: int, doing: str) -> "tqdm[Any]":
    return tqdm(total=total, desc=doing, mininterval=0.1 if sys.stderr.isatty() else _LOG_SECONDS)
