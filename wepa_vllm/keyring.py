"""Finding keys among those of one or more key files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from wepa_vllm import keyfile
from wepa_vllm.keyfile import KeyEntry, StrPath


class UnusableKey(ValueError):
    """The keys that were asked for are not there, or cannot do what was asked."""


def merge(keys: Iterable[KeyEntry]) -> list[KeyEntry]:
    """Each key once. It is revoked if any file says so, and was used with the tokenizers of all."""
    merged: dict[str, KeyEntry] = {}
    for key in keys:
        first = merged.setdefault(key.id, key)
        merged[key.id] = replace(
            first,
            name=first.name or key.name,
            revoked=first.revoked or key.revoked,
            tokenizers=tuple(dict.fromkeys([*first.tokenizers, *key.tokenizers])),
        )
    return list(merged.values())


def load(paths: Iterable[StrPath]) -> list[KeyEntry]:
    return merge(key for path in paths for key in keyfile.load(path))


def find(keys: Sequence[KeyEntry], wanted: object) -> KeyEntry:
    """The key with this id or name. The error does not repeat it, since it may be a secret."""
    found = [key for key in keys if isinstance(wanted, str) and wanted in (key.id, key.name)]
    if not found:
        raise UnusableKey("no key has that id or name; `wepa keys list` shows them")
    if len(found) > 1:
        raise UnusableKey(f"{len(found)} keys are called {found[0].name}; give an id")
    return found[0]


def choose(keys: Sequence[KeyEntry], wanted: Sequence[str] | None) -> list[KeyEntry]:
    """The keys that a detection tests. A revoked key is tested only when it is asked for."""
    if wanted is None:
        chosen = [key for key in keys if not key.revoked]
        problem = "every key is revoked; ask for one by its id or name to test it all the same"
    else:
        chosen = merge(find(keys, each) for each in wanted)
        problem = "the list of keys is empty"
    if not chosen:
        raise UnusableKey(problem)
    return chosen


def left_out(keys: Sequence[KeyEntry], wanted: Sequence[str] | None) -> int:
    """How many revoked keys `choose` leaves out of its own accord."""
    return sum(bool(key.revoked) for key in keys) if wanted is None else 0


def by_tokenizer(
    keys: Sequence[KeyEntry], fingerprints: Sequence[str | None]
) -> list[list[KeyEntry]]:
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
