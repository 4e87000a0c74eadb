"""Writing a JSON file by way of a neighbour, so that a crash leaves the old one or the new."""

import contextlib
import json
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def staged(path: Path, document: object) -> Iterator[Path]:
    """A complete file of mode 0600 beside `path`, for the caller to put in place."""
    try:
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path.parent)) from None
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(json.dumps(document, indent=2) + "\n")
            file.flush()
            os.fsync(descriptor)
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)
    if os.name == "posix":  # make the new name durable too
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def rewrite(path: Path, document: object) -> None:
    """Replace a file, with its owner and permissions: a server may read it as another user."""
    before = path.stat()
    with staged(path, document) as new:
        if (before.st_uid, before.st_gid) != (new.stat().st_uid, new.stat().st_gid):
            os.chown(new, before.st_uid, before.st_gid)
        new.chmod(stat.S_IMODE(before.st_mode))
        new.replace(path)
