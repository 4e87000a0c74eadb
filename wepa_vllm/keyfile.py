"""Key files. A write goes to a neighbouring file first, so a crash leaves the old file or the new.

In memory a file is a list of keys: the active one, then the others from newest to oldest.
"""

import contextlib
import errno
import json
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from wepa_vllm.key import SCHEME, Key

FORMAT = "wepa-keys"
VERSION = 1
_MAX_BYTES = 2**24

StrPath: TypeAlias = str | os.PathLike[str]


def read(path: StrPath) -> list[Key]:
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES)
    try:
        return _parse(content)
    except ValueError as error:
        problem = str(error)
    # Raised out here so that no parser error, which would hold the file's text, rides along.
    raise ValueError(f"cannot use key file {os.fspath(path)}: {problem}")


def _parse(content: bytes) -> list[Key]:
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON (line {error.lineno}); is it cut short?") from None
    except (ValueError, RecursionError):
        raise ValueError("it is not JSON text") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}"; `wepa keygen` makes key files')
    if type(document.get("version")) is not int or document["version"] != VERSION:
        raise ValueError(f"its version is not {VERSION}; a newer file needs a newer wepa-vllm")
    entries = document.get("keys")
    if not isinstance(entries, list) or not entries:
        raise ValueError("it lists no keys")
    keys: dict[str, Key] = {}
    for number, entry in enumerate(entries, 1):
        try:
            key = _parse_key(entry)
        except ValueError as error:
            raise ValueError(f"key {number}: {error}") from None
        if keys.setdefault(key.id, key) is not key:
            raise ValueError(f"it lists key {key.id} twice")
    active = document.get("active")
    if not isinstance(active, str) or active not in keys:
        raise ValueError('"active" names none of its keys')
    return [keys.pop(active), *keys.values()]


def _parse_key(entry: Any) -> Key:
    for name in ("id", "scheme", "secret", "states", "degree", "bits"):
        if not isinstance(entry, dict) or name not in entry:
            raise ValueError(f'"{name}" is missing')
    if entry["scheme"] != SCHEME:
        raise ValueError(f"its scheme is not {SCHEME}; a newer scheme needs a newer wepa-vllm")
    secret, created, tokenizers = entry["secret"], entry.get("created"), entry.get("tokenizers", [])
    if not isinstance(secret, str) or not re.fullmatch(r"[0-9a-fA-F]{64}", secret):
        raise ValueError("its secret is not 64 hexadecimal digits")
    if not isinstance(tokenizers, list) or not all(
        isinstance(text, str) and text.isprintable() for text in [created or "", *tokenizers]
    ):
        raise ValueError('"created" must be text and "tokenizers" a list of text')
    shape = entry["states"], entry["degree"], entry["bits"]
    key = Key(bytes.fromhex(secret), *shape, created, tuple(tokenizers))
    if key.id != entry["id"]:
        raise ValueError("its id does not match its secret and parameters; one of them was altered")
    return key


@contextlib.contextmanager
def _staged(path: Path, keys: list[Key]) -> Iterator[Path]:
    """A complete file of mode 0600 beside `path`, for the caller to put in place."""
    entries = [
        {
            "id": key.id,
            "scheme": SCHEME,
            "secret": key._secret.hex(),
            "states": key.states,
            "degree": key.degree,
            "bits": key.bits,
            "created": key._created,
            "tokenizers": key._tokenizers,
        }
        for key in keys
    ]
    document = {"format": FORMAT, "version": VERSION, "active": keys[0].id, "keys": entries}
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


def create(path: StrPath, key: Key) -> None:
    with _staged(Path(path), [key]) as staged:
        try:
            os.link(staged, path)  # unlike a rename, this fails if the name is taken
        except FileExistsError:
            problem = "File exists, and a key file is never overwritten"
            raise FileExistsError(errno.EEXIST, problem, os.fspath(path)) from None


def _update(path: StrPath, change: Callable[[list[Key]], list[Key]]) -> list[Key]:
    from filelock import FileLock

    target = Path(path).resolve(strict=True)
    with FileLock(f"{target}.lock", timeout=60):
        keys, before = change(read(target)), target.stat()
        with _staged(target, keys) as staged:
            # The server may read the file as another user than the one who rotates it.
            if (before.st_uid, before.st_gid) != (staged.stat().st_uid, staged.stat().st_gid):
                os.chown(staged, before.st_uid, before.st_gid)
            staged.chmod(stat.S_IMODE(before.st_mode) & 0o640)
            staged.replace(target)
    return keys


def rotate(path: StrPath, **shape: Any) -> Key:
    """Add a new active key, shaped like the last one except where `shape` says otherwise."""

    def add(keys: list[Key]) -> list[Key]:
        old = keys[0]
        given: dict[str, Any] = {"states": old.states, "degree": old.degree, "bits": old.bits}
        return [replace(Key.generate(**given | shape), _tokenizers=old._tokenizers), *keys]

    return _update(path, add)[0]


def record_tokenizer(path: StrPath, fingerprint: str) -> None:
    """Note that the file's keys are served with this tokenizer, unless the file is read-only."""

    def note(keys: list[Key]) -> list[Key]:
        return [
            replace(key, _tokenizers=tuple(dict.fromkeys([*key._tokenizers, fingerprint])))
            for key in keys
        ]

    known = all(fingerprint in key._tokenizers for key in read(path))
    if not known and os.stat(path).st_mode & stat.S_IWUSR:
        with contextlib.suppress(OSError):
            _update(path, note)
