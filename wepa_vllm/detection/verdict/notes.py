"""Why a result may say less than it seems to. docs/api.md lists the codes, which are permanent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from wepa_vllm.detection.common.result import Detection, Note, with_notes
from wepa_vllm.detection.evidence.weights import Pair
from wepa_vllm.detection.verdict.scope import Scope

_NOT_CHECKED = "an imitation can match too, and the check for that was not made here"
_TRACES_ONLY = Note(
    "traces_only",
    "the text has only traces of the mark: it was heavily changed, pieced together or imitated",
)


def as_match(
    result: Detection, pairs: Sequence[Pair], scope: Scope, what: str, only_traces: bool | None
) -> Detection:
    """The result as a match of these keys and tokenizers, the best first.

    `only_traces` is None if that could not be checked.
    """
    key_ids = list(dict.fromkeys(key_id for key_id, _ in pairs))
    key_id, tokenizer = pairs[0]
    result = replace(result, watermarked=True, outcome="watermarked", key_ids=key_ids)
    result = replace(result, key_id=key_id, key_name=scope.names[key_id])
    if tokenizer is not None and len(scope.tokenizers) > 1:
        result = replace(result, tokenizer=scope.tokenizers[tokenizer].name)
    meaning = f"{what} carries the mark, which does not show that each word is the model's"
    if only_traces is None:
        meaning += f" ({_NOT_CHECKED})"
    notes = [Note("mark_only", meaning), *[_TRACES_ONLY] * bool(only_traces)]
    revoked = {each for keys, ids in scope.groups.items() if keys.revoked for each in ids}
    notes += [Note("key_revoked", f"key {each} is revoked") for each in key_ids if each in revoked]
    return with_notes(result, notes)


def _on_tokenizers(scope: Scope) -> Iterator[Note]:
    """Name the tokenizers that a key is known to have been served with, and that were not tried."""
    named: set[str] = set()
    for keys, ids in scope.groups.items():
        untried = scope.untried(keys)
        if named.issuperset(untried):
            continue
        named.update(untried)
        if scope.is_mismatched(keys):
            tried = ", ".join(str(each.fingerprint) for each in scope.tokenizers)
            yield Note(
                "tokenizer_mismatch",
                f"tokenizer mismatch: key {ids[0]} was used with {', '.join(untried)} but this "
                f"detector has {tried}; detect with the generating model's tokenizer",
            )
        else:
            yield Note(
                "tokenizer_not_tried",
                f"key {ids[0]} was also used with the tokenizer {', '.join(untried)}, which was "
                "not tried; add it with another --tokenizer",
            )


def on_miss(has_strings: bool, scope: Scope) -> Iterator[Note]:
    """What about the keys and the tokenizers may have hidden a mark."""
    if has_strings:
        yield from _on_tokenizers(scope)
    if count := scope.left_out:
        some = f"{count} revoked keys were" if count > 1 else "1 revoked key was"
        yield Note("keys_left_out", f"{some} left out; name one with --key or `keys` to test it")
