"""What reading gives, and how it is asked for."""

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from wepa_vllm.detection.common.prompt import Chat, Prompt
from wepa_vllm.detection.text.originals import markup
from wepa_vllm.detection.text.originals.spelling import Spelling

MAX_CHARACTERS = 2**23  # in one text; tokenizing takes over a hundred bytes for each
TOO_LONG = f"it has over {MAX_CHARACTERS:,} characters; split it"


class Unreadable(Exception):
    """Its message completes "file: ..."."""


@dataclass(frozen=True)
class Reading:
    format: str | None = None  # by default, from the file's first bytes and its name
    encoding: str | None = None
    field: str | None = None
    id_field: str | None = None


@dataclass(frozen=True)
class Document:
    source: str
    content: Any = None  # a string, or whatever list a field held
    problem: str | None = None  # why there is no content
    note: str | None = None
    id: Any = None
    prompt: Prompt | None = None
    is_html: bool = False  # detection takes the source, so that spans point into the file

    def as_shown(self) -> str | None:
        """The text as a person should see it, without HTML's markup."""
        if not isinstance(self.content, str):
            return None
        change = markup.html_source(self.content, len) if self.is_html else None
        return Spelling.sent(self.content).after(change).text if change else self.content

    @property
    def question(self) -> str | None:
        last = self.prompt.messages[-1].get("content") if isinstance(self.prompt, Chat) else None
        return last if isinstance(last, str) else None


def library(module: str, package: str) -> ModuleType:
    """Import a library of the `files` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unreadable(f"reading it needs {package}: pip install '{package}'") from None
