"""The strings in a record, and the paths that lead to them."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError

_NAMED = 12  # fields in a message
_NAME_CHARACTERS = 40  # a longer name may be someone's text, and is not repeated
_TEXT_CHARACTERS = 200  # a name this long is a text, and is given as one


def at(value: Any, path: str) -> Any:
    """The value at a path, or None.

    A field's plain name comes first, whatever signs it holds, and other letter cases come last.
    """
    if isinstance(value, dict) and path in value:
        return value[path]
    with contextlib.suppress(JMESPathError, RecursionError):
        if (found := jmespath.search(path, value)) is not None:
            return found
    if not isinstance(value, dict):
        return None
    wanted = path.casefold().strip()
    for name, inner in value.items():
        if name.casefold().strip() == wanted:
            return inner
        if wanted.startswith(f"{name.casefold()}."):
            return at(inner, path.strip()[len(name) + 1 :])
    return None


def strings(value: Any) -> Iterator[tuple[str, str]]:
    """Every string at any depth, in order, after its path."""
    waiting = [("", value)]
    while waiting:
        path, value = waiting.pop()
        if isinstance(value, str):
            yield path, value
        elif isinstance(value, dict):
            inner = [(f"{path}.{_shown(name)}".lstrip("."), each) for name, each in value.items()]
            long_names = (name for name in map(str, value) if len(name) >= _TEXT_CHARACTERS)
            inner += [
                (f"{path}.(name {n})".lstrip("."), name) for n, name in enumerate(long_names, 1)
            ]
            waiting += reversed(inner)
        elif isinstance(value, list | tuple):
            inner = [(f"{path}[{n}]", e) for n, e in enumerate(value) if not isinstance(e, int)]
            waiting += reversed(inner)


def short_names(value: Any) -> Iterator[str]:
    """The names of fields at any depth, but for those that `strings` gives as texts."""
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            yield from (name for name in map(str, value) if len(name) < _TEXT_CHARACTERS)
            waiting += value.values()
        elif isinstance(value, list | tuple):
            waiting += (each for each in value if isinstance(each, dict | list))


def _shown(name: object) -> str:
    text = str(name)
    return text if len(text) <= _NAME_CHARACTERS else f"(a name of {len(text)} characters)"


def general(path: str) -> str:
    """The path for all items of its lists, and for all keys that look like ids."""
    return re.sub(r"(?<=\[)\d+(?=\])|(?<=\.)(?=[\w-]*\d)\w+-[\w-]+(?=\.)", "*", path)


def listed(paths: Iterable[str]) -> str:
    names = list(dict.fromkeys(map(general, paths)))
    return ", ".join(names[:_NAMED]) + (" and more" if len(names) > _NAMED else "")
