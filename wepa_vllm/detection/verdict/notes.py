"""Why a result may say less than it seems to, in words for people."""

from collections.abc import Sequence

from wepa_vllm.detection.common.result import Detection
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.keyfile import KeyEntry

TELLING_TOKENS = 20  # with fewer, finding nothing says nothing


def tokenizer_mismatch(keys: Sequence[KeyEntry], tokenizer: TextTokenizer | None) -> str | None:
    """A note if some key is known to have been served with other tokenizers than this one."""
    recorded = [key for key in keys if key.tokenizers]
    fingerprint = tokenizer.fingerprint if recorded and tokenizer else None
    for key in recorded:
        if fingerprint and fingerprint not in key.tokenizers:
            return (
                f"tokenizer mismatch: key {key.id} was used with {', '.join(key.tokenizers)} "
                f"but this tokenizer is {fingerprint}; detect with the generating model's tokenizer"
            )
    return None


def doubts(
    result: Detection, keys: Sequence[KeyEntry], mismatch: str | None, left_out: int
) -> list[str]:
    """Reasons to doubt a match, or reasons other than its absence why no mark was found."""
    if result.watermarked:
        revoked = {key.id for key in keys if key.revoked}
        return [f"key {key_id} is revoked" for key_id in result.key_ids if key_id in revoked]
    found = []
    if result.num_tokens < TELLING_TOKENS:
        found.append(f"too little text to tell (under {TELLING_TOKENS} tokens)")
    if mismatch:
        found.append(mismatch)
    if left_out:
        some = f"{left_out} revoked keys were" if left_out > 1 else "1 revoked key was"
        found.append(f"{some} left out; name one with --key or `keys` to test it")
    return found
