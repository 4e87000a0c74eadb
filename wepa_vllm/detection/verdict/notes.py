"""Why a result may say less than it seems to. docs/api.md lists the codes, which are permanent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from wepa_vllm.detection.common.options import Method
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence.interface import Handicap


@dataclass(frozen=True)
class Tested:
    """What is public about the keys and the tokenizers of a test."""

    names: Mapping[str, str | None]  # of all the keys, by id
    revoked: frozenset[str]  # the ids of those that were tested all the same
    left_out: int  # revoked keys that were not
    used_with: Mapping[str, Sequence[str]]  # by id, the tokenizers that a key file records
    tokenizers: Sequence[str | None]  # the fingerprints of those that were tried
    method: Method
    handicaps: frozenset[Handicap]  # of the keys, under that method


def on_match(key_ids: Sequence[str], tested: Tested, what: str = "the text") -> Iterator[Note]:
    yield Note(
        "mark_only", f"{what} carries the mark, which does not show that each word is the model's"
    )
    for key_id in key_ids:
        if key_id in tested.revoked:
            yield Note("key_revoked", f"key {key_id} is revoked")


def _on_tokenizers(tested: Tested) -> Iterator[Note]:
    """Name the tokenizers that a key is known to have been served with, and that were not tried."""
    if not tested.tokenizers or None in tested.tokenizers:
        return
    tried = ", ".join(filter(None, tested.tokenizers))
    named: set[str] = set()
    for key_id, recorded in tested.used_with.items():
        untried = [each for each in recorded if each not in tested.tokenizers]
        if named.issuperset(untried):
            continue
        named.update(untried)
        if len(untried) == len(recorded):
            yield Note(
                "tokenizer_mismatch",
                f"tokenizer mismatch: key {key_id} was used with {', '.join(untried)} but this "
                f"detector has {tried}; detect with the generating model's tokenizer",
            )
        else:
            yield Note(
                "tokenizer_not_tried",
                f"key {key_id} was also used with the tokenizer {', '.join(untried)}, which was "
                "not tried; add it with another --tokenizer",
            )


def on_miss(was_tokenized: bool, tested: Tested) -> Iterator[Note]:
    """What about the keys and the tokenizers may have hidden a mark."""
    if was_tokenized:
        yield from _on_tokenizers(tested)
    if count := tested.left_out:
        some = f"{count} revoked keys were" if count > 1 else "1 revoked key was"
        yield Note("keys_left_out", f"{some} left out; name one with --key or `keys` to test it")
