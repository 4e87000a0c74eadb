"""Finding keys among those of one or more key files."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from wepa_vllm import keyfile
from wepa_vllm.keyfile import KeyEntry, StrPath

MAIN_FILE = "keys.json"  # of a folder; it has the active key


class UnusableKey(ValueError):
    """The keys that were asked for are not there, or cannot do what was asked."""


def merge(keys: Iterable[KeyEntry]) -> list[KeyEntry]:
    """Each key once. It is revoked or retired if any file says so, and has all their tokenizers."""
    merged: dict[str, KeyEntry] = {}
    for key in keys:
        first = merged.setdefault(key.id, key)
        if first is key:
            continue
        merged[key.id] = replace(
            first,
            name=first.name or key.name,
            revoked=first.revoked or key.revoked,
            retired=first.retired or key.retired,
            tokenizers=tuple(dict.fromkeys([*first.tokenizers, *key.tokenizers])),
        )
    return list(merged.values())


def files(path: StrPath) -> list[StrPath]:
    """A key file, or the key files of a folder with its MAIN_FILE first."""
    if not os.path.isdir(path):
        return [path]
    found = sorted(Path(path).glob("[!.]*.json"), key=lambda each: (each.name != MAIN_FILE, each))
    if not found:
        raise ValueError(f"the folder {os.fspath(path)} has no key file, whose name ends in .json")
    return list(found)


def load(paths: Iterable[StrPath]) -> list[KeyEntry]:
    """The keys of some files or folders, the first file's active key first."""
    return merge(key for path in paths for file in files(path) for key in keyfile.load(file))


def digest(paths: Iterable[StrPath]) -> bytes:
    """A hash that changes with what `load` would give, and takes far less time."""
    hashed = hashlib.sha256()
    for file in (file for path in paths for file in files(path)):
        hashed.update(hashlib.sha256(keyfile.content(file)).digest())
    return hashed.digest()


def _called(keys: Sequence[KeyEntry], wanted: object) -> list[KeyEntry]:
    """The keys with this id or name. The error does not repeat it, since it may be a secret."""
    found = [key for key in keys if isinstance(wanted, str) and wanted in (key.id, key.name)]
    if not found:
        raise UnusableKey("no key has that id or name; `wepa keys list` shows them")
    if (count := sum(not key.retired for key in found)) > 1:
        raise UnusableKey(f"{count} keys are called {found[0].name}; give an id")
    return found


def find(keys: Sequence[KeyEntry], wanted: object) -> KeyEntry:
    """The key with this id or name. Of a key and those that it replaced, that is the newest."""
    return min(_called(keys, wanted), key=lambda key: bool(key.retired))


def _with_predecessors(keys: Sequence[KeyEntry], wanted: object) -> list[KeyEntry]:
    newest = find(keys, wanted)
    return [key for key in _called(keys, wanted) if key is newest or not key.revoked]


def choose(keys: Sequence[KeyEntry], wanted: Sequence[str] | None) -> list[KeyEntry]:
    """The keys that a detection tests. A revoked key is tested only when it is asked for."""
    if wanted is None:
        chosen = [key for key in keys if not key.revoked]
        problem = "every key is revoked; ask for one by its id or name to test it all the same"
    else:
        chosen = merge(key for each in wanted for key in _with_predecessors(keys, each))
        problem = "the list of keys is empty"
    if not chosen:
        raise UnusableKey(problem)
    return chosen


def left_out(keys: Sequence[KeyEntry], wanted: Sequence[str] | None) -> int:
    """How many revoked keys `choose` leaves out of its own accord."""
    return sum(bool(key.revoked) for key in keys) if wanted is None else 0


def by_tokenizer(
    keys: Sequence[KeyEntry], fingerprints: Sequence[str | None]
) -> list[Sequence[KeyEntry]]:
    """For each tokenizer, the keys that may have been used with it.

    A key file rules a pair out only if it names another of these tokenizers for the key.
    """

    def fits(key: KeyEntry, fingerprint: str | None) -> bool:
        is_known = any(each in key.tokenizers for each in fingerprints)
        return not is_known or fingerprint is None or fingerprint in key.tokenizers

    return [[key for key in keys if fits(key, each)] for each in fingerprints]


def stranger(key: KeyEntry, number: int) -> KeyEntry:
    """A key of the same shape that has marked nothing, so that any match under it is false."""
    automaton = key.automaton
    secret = automaton.derive("stranger", b"%d" % number, len(automaton.secret))
    return KeyEntry(replace(automaton, secret=secret))
