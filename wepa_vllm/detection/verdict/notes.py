"""Why a result may say less than it seems to. docs/api.md lists the codes, which are permanent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.text.candidates import TokenizedInput

TELLING_TOKENS = 20  # with fewer, finding nothing says nothing


@dataclass(frozen=True)
class Tested:
    """What is public about the keys and the tokenizer of a test."""

    names: Mapping[str, str | None]  # of all the keys, by id
    revoked: frozenset[str]  # the ids of those that were tested all the same
    left_out: int  # revoked keys that were not
    used_with: Mapping[str, Sequence[str]]  # by id, the tokenizers that a key file records
    tokenizer: str | None  # its fingerprint


def on_match(key_ids: Sequence[str], tested: Tested) -> Iterator[Note]:
    for key_id in key_ids:
        if key_id in tested.revoked:
            yield Note("key_revoked", f"key {key_id} is revoked")


def _tokenizer_mismatch(tested: Tested) -> Note | None:
    """A note if some key is known to have been served with other tokenizers than this one."""
    for key_id, recorded in tested.used_with.items():
        if tested.tokenizer and tested.tokenizer not in recorded:
            return Note(
                "tokenizer_mismatch",
                f"tokenizer mismatch: key {key_id} was used with {', '.join(recorded)} but this "
                f"tokenizer is {tested.tokenizer}; detect with the generating model's tokenizer",
            )
    return None


def on_miss(item: TokenizedInput, tested: Tested) -> Iterator[Note]:
    """Reasons other than its absence why no mark was found."""
    if len(item.sent.tokens) < TELLING_TOKENS:
        yield Note("too_few_tokens", f"too little text to tell (under {TELLING_TOKENS} tokens)")
    if item.sent.spelling and (mismatch := _tokenizer_mismatch(tested)):
        yield mismatch
    if count := tested.left_out:
        some = f"{count} revoked keys were" if count > 1 else "1 revoked key was"
        yield Note("keys_left_out", f"{some} left out; name one with --key or `keys` to test it")
