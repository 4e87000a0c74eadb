"""Finding that a text has too many tokens, without tokenizing all of it in one go."""

from collections.abc import Callable

from wepa_vllm.detection.common.control import Checkpoint

_SAMPLES = 64
_SAMPLE_CHARACTERS = 256
_CHUNK_CHARACTERS = 2**14
_MOST_TOKENS_A_CHARACTER = 4  # one for each byte


class TooLong(ValueError):
    pass


def check(
    text: str, count: Callable[[str], int], max_tokens: float, checkpoint: Checkpoint
) -> None:
    """Raise TooLong if the text is clearly over the limit. One that is near it may pass."""
    if len(text) * _MOST_TOKENS_A_CHARACTER <= max_tokens or len(text) <= _CHUNK_CHARACTERS:
        return
    starts = range(0, len(text) - _SAMPLE_CHARACTERS, len(text) // _SAMPLES)
    sample = "".join(text[start : start + _SAMPLE_CHARACTERS] for start in starts)
    estimate = count(sample) * len(text) / len(sample)
    if estimate > 2 * max_tokens:
        raise TooLong
    # The sample may have missed a dense part. A cut between chunks adds a few tokens at most.
    total = 0
    for start in range(0, len(text), _CHUNK_CHARACTERS):
        checkpoint()
        total += count(text[start : start + _CHUNK_CHARACTERS]) - _MOST_TOKENS_A_CHARACTER
        if total > max_tokens:
            raise TooLong
