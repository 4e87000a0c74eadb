"""The files in a folder."""

import errno
import os
from collections.abc import Iterator


def _walk(folder: str, seen: set[str]) -> Iterator[str | OSError]:
    try:
        names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError as error:
        yield error
        return
    paths = [os.path.join(folder, name) for name in names]
    for path in paths:
        if os.path.isfile(path):
            yield path
        elif os.path.islink(path) and not os.path.exists(path):
            yield OSError(errno.ENOENT, "it is a link that leads nowhere", path)
    for path in filter(os.path.isdir, paths):
        if (real := os.path.realpath(path)) not in seen:  # else its files come under another name
            seen.add(real)
            yield from _walk(path, seen)


def files(path: str) -> Iterator[str | OSError]:
    """The file itself, or a folder's regular files in order, with an error for each that fails.

    Hidden ones are passed over. Symbolic links are followed, but into no folder twice.
    """
    if os.path.isdir(path):
        yield from _walk(path, {os.path.realpath(path)})
    else:
        yield path
