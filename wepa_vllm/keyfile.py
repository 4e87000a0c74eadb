"""Key files. Each change is made under a lock, and in one step."""

import contextlib
import errno
import json
import os
import re
import stat
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias

from wepa_vllm import json_files
from wepa_vllm.automata.base import Automaton, new_secret
from wepa_vllm.automata.kinds import BY_SCHEME, automaton_for, new_shape
from wepa_vllm.automata.shapes import OPTIONAL_AS, Shape

FORMAT = "wepa-keys"
VERSION = 1
_MAX_BYTES = 2**24
_NAME = "wepa_name"
_REVOKED = "wepa_revoked"
_RETIRED = "wepa_retired"
# The name of a key whose successor has it now. Release 0.2.0 could not tell two of one name apart.
_FORMER_NAME = "wepa_former_name"

StrPath: TypeAlias = str | os.PathLike[str]
Document: TypeAlias = dict[str, Any]  # as JSON gives it, with any fields of the owner's own


@dataclass(frozen=True)
class KeyEntry:
    """One key, with what its file says about it."""

    automaton: Automaton
    created: str | None = None
    tokenizers: tuple[str, ...] = ()  # fingerprints of those that it was served with
    name: str | None = None
    revoked: str | None = None  # when it stopped marking and matching
    retired: str | None = None  # when it stopped marking

    @classmethod
    def generate(cls, shape: Shape) -> "KeyEntry":
        return cls.of(automaton_for(new_secret(), shape))

    @classmethod
    def of(cls, automaton: Automaton) -> "KeyEntry":
        return cls(automaton, now())

    @property
    def marks(self) -> bool:
        """Whether we can mark with it. An imported key only detects."""
        return self.automaton.shape.marks

    @property
    def is_in_use(self) -> bool:
        """Whether a request may be marked with it."""
        return self.marks and not self.revoked and not self.retired

    @property
    def id(self) -> str:
        return self.automaton.id


def is_name(name: object) -> bool:
    """Whether a key may have this name: it cannot be taken for an id, and is safe to print."""
    if not isinstance(name, str) or not 1 <= len(name) <= 64:
        return False
    return name.isprintable() and name == name.strip() and not name.startswith("wk-")


def now() -> str:
    """The time in UTC, as our files write it."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def load(path: StrPath) -> list[KeyEntry]:
    """The active key, then the others from newest to oldest."""
    return _load(path)[1]


def content(path: StrPath) -> bytes:
    with open(path, "rb") as file:
        return file.read(_MAX_BYTES)


def pick(path: StrPath, ids: Container[str]) -> list[KeyEntry]:
    """Those of a file's keys that have these ids. It does not look at the others."""
    try:
        return [_parse_key(each) for each in json.loads(content(path))["keys"] if each["id"] in ids]
    except (ValueError, LookupError, TypeError, RecursionError):
        return []


def _load(path: StrPath) -> tuple[Document, list[KeyEntry]]:
    try:
        return _parse(content(path))
    except ValueError as error:
        problem = str(error)
    # Raised out here so that no parser error, which would hold the file's text, rides along.
    raise ValueError(f"cannot use key file {os.fspath(path)}: {problem}")


def _parse(stored: bytes) -> tuple[Document, list[KeyEntry]]:
    try:
        document = json.loads(stored)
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
    keys: dict[str, KeyEntry] = {}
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
    return document, [keys.pop(active), *keys.values()]


def _require(entry: Document, names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(entry, dict) or name not in entry:
            raise ValueError(f'"{name}" is missing')


def _names(shape_class: type[Shape]) -> dict[str, str]:
    """What a key's entry calls each of its parameters."""
    return {each.name: each.metadata.get(OPTIONAL_AS, each.name) for each in fields(shape_class)}


def _parse_automaton(entry: Document) -> Automaton:
    _require(entry, ("id", "scheme", "secret"))
    shape_class = BY_SCHEME.get(entry["scheme"]) if isinstance(entry["scheme"], str) else None
    if shape_class is None:
        known = " or ".join(BY_SCHEME)
        raise ValueError(f"its scheme is not {known}; a newer scheme needs a newer wepa-vllm")
    _require(entry, (field.name for field in fields(shape_class) if not field.metadata))
    secret = entry["secret"]
    digits = 2 * shape_class.secret_bytes
    if not isinstance(secret, str) or not re.fullmatch(f"[0-9a-fA-F]{{{digits}}}", secret):
        raise ValueError(f"its secret is not {digits} hexadecimal digits")
    shape = shape_class(**{own: entry.get(name) for own, name in _names(shape_class).items()})
    return automaton_for(bytes.fromhex(secret), shape)


def _when(stated: object) -> str | None:
    if not stated:
        return None
    return stated if isinstance(stated, str) and stated.isprintable() else "yes"


def _parse_key(entry: Document) -> KeyEntry:
    automaton = _parse_automaton(entry)
    created = entry.get("created")
    tokenizers = entry.get("tokenizers", [])
    if not isinstance(tokenizers, list) or not all(
        isinstance(text, str) and text.isprintable() for text in [created or "", *tokenizers]
    ):
        raise ValueError('"created" must be text and "tokenizers" a list of text')
    # Owners may have fields of any name and kind in an entry, so ours never stop it from opening.
    name = next(filter(is_name, (entry.get(_NAME), entry.get(_FORMER_NAME))), None)
    revoked = _when(entry.get(_REVOKED))
    key = KeyEntry(automaton, created, tuple(tokenizers), name, revoked, _when(entry.get(_RETIRED)))
    if key.id != entry["id"]:
        raise ValueError("its id does not match its secret and parameters; one of them was altered")
    return key


def _to_json(key: KeyEntry) -> Document:
    shape = key.automaton.shape
    parameters = {
        name: getattr(shape, own)
        for own, name in _names(type(shape)).items()
        if own == name or getattr(shape, own) is not None
    }
    optional = {_NAME: key.name, _REVOKED: key.revoked, _RETIRED: key.retired}
    return {
        "id": key.id,
        "scheme": shape.scheme,
        "secret": key.automaton.secret.hex(),
        # Releases that know only the ring look for these first, and then say that they need an
        # upgrade for this scheme.
        **dict.fromkeys(("states", "degree", "bits")),
        **parameters,
        "created": key.created,
        "tokenizers": key.tokenizers,
    } | {field: value for field, value in optional.items() if value}


def create(path: StrPath, active: KeyEntry, *others: KeyEntry) -> None:
    entries = [_to_json(key) for key in (active, *others)]
    document = {"format": FORMAT, "version": VERSION, "active": active.id, "keys": entries}
    with json_files.staged(Path(path), document) as staged:
        try:
            os.link(staged, path)  # unlike a rename, this fails if the name is taken
        except OSError:  # it is, or the file system has no links
            try:
                os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
            except FileExistsError:
                problem = "File exists, and a key file is never overwritten"
                raise FileExistsError(errno.EEXIST, problem, os.fspath(path)) from None
            staged.replace(path)


@contextlib.contextmanager
def _editing(path: StrPath) -> Iterator[tuple[Document, list[KeyEntry]]]:
    """Let the caller change the document, then write it back with the file's permissions."""
    from filelock import FileLock

    target = Path(path).resolve(strict=True)
    with FileLock(f"{target}.lock", timeout=60):
        (document, keys) = _load(target)
        yield document, keys
        json_files.rewrite(target, document)


def _entry_of(document: Document, key: KeyEntry) -> Document:
    return next(entry for entry in document["keys"] if entry["id"] == key.id)


def checked_name(name: str, others: Iterable[KeyEntry] = ()) -> str:
    if not is_name(name):
        raise ValueError("a key's name has 1 to 64 printable characters, and cannot begin with wk-")
    if any(key.name == name for key in others):
        raise ValueError(f"the file already has a key called {name}")
    return name


def _insert(
    document: Document, keys: list[KeyEntry], name: str | None, changes: dict[str, Any]
) -> KeyEntry:
    """Add a new key, shaped like the active one except where `changes` say otherwise."""
    automaton = automaton_for(new_secret(), new_shape(keys[0].automaton.shape, **changes))
    name = None if name is None else checked_name(name, keys)
    key = KeyEntry(automaton, now(), keys[0].tokenizers, name)
    document["keys"].insert(0, _to_json(key))
    return key


def add(path: StrPath, name: str | None = None, **changes: Any) -> KeyEntry:
    with _editing(path) as (document, keys):
        return _insert(document, keys, name, changes)


def rotate(path: StrPath, name: str | None = None, **changes: Any) -> KeyEntry:
    """Add a key, and make it the active one."""
    with _editing(path) as (document, keys):
        key = _insert(document, keys, name, changes)
        document["active"] = key.id
    return key


def adopt(path: StrPath, key: KeyEntry) -> None:
    """Add a key that was made elsewhere. It is active only in a file that is made for it."""
    if not os.path.lexists(path):
        with contextlib.suppress(FileExistsError):  # someone else has just made one
            return create(path, key)
    with _editing(path) as (document, keys):
        if any(other.id == key.id for other in keys):
            raise ValueError(f"the file already has this key, as {key.id}")
        if key.name is not None:
            checked_name(key.name, keys)
        document["keys"].insert(0, _to_json(key))


def rename(path: StrPath, key: KeyEntry, name: str) -> None:
    with _editing(path) as (document, keys):
        others = (other for other in keys if other.id != key.id)
        _entry_of(document, key)[_NAME] = checked_name(name, others)


def revoke(path: StrPath, key: KeyEntry) -> KeyEntry | None:
    """Revoke a key. If it was the active one, gives the new key that has taken its place."""
    with _editing(path) as (document, keys):
        entry = _entry_of(document, key)
        entry[_REVOKED] = entry.get(_REVOKED) or now()
        if key.id != document["active"] or not key.marks:
            return None
        successor = _insert(document, keys, None, {})
        document["active"] = successor.id
    return successor


def retire(path: StrPath, key: KeyEntry) -> None:
    with _editing(path) as (document, _):
        if key.id == document["active"] and key.marks:
            raise ValueError(
                "that is the file's active key; `wepa keys rotate` first makes another"
            )
        entry = _entry_of(document, key)
        entry[_RETIRED] = entry.get(_RETIRED) or now()


def succeed(path: StrPath, key: KeyEntry, **changes: Any) -> KeyEntry:
    """Retire a key, and add one like it that takes over its name, and is active if it was."""
    with _editing(path) as (document, _):
        entry = _entry_of(document, key)
        if _FORMER_NAME in entry and _NAME not in entry:
            raise ValueError(f"key {key.id} has been replaced already")
        entry[_RETIRED] = entry.get(_RETIRED) or now()
        if key.name:
            entry[_FORMER_NAME] = entry.pop(_NAME)
        automaton = automaton_for(new_secret(), new_shape(key.automaton.shape, **changes))
        successor = KeyEntry(automaton, now(), key.tokenizers, key.name)
        document["keys"].insert(0, _to_json(successor))
        if key.id == document["active"]:
            document["active"] = successor.id
    return successor


def record_tokenizer(path: StrPath, fingerprint: str) -> None:
    """Note that the file's keys are served with this tokenizer, unless the file is read-only."""
    known = all(fingerprint in key.tokenizers for key in load(path) if key.marks)
    if not known and os.stat(path).st_mode & stat.S_IWUSR:
        with contextlib.suppress(OSError), _editing(path) as (document, keys):
            marking = {key.id for key in keys if key.marks}
            for entry in (each for each in document["keys"] if each["id"] in marking):
                entry["tokenizers"] = sorted({*entry.get("tokenizers", []), fingerprint})
