"""The states that may have marked each token of a text. They depend on no secret.

`wepa_kernels.reference.guesses` says which they are under a context key.
"""

from dataclasses import dataclass, fields

from wepa_kernels import cpu
from wepa_kernels.layout import CONTEXT_WORDS, GUESSES, I64, U32, U64, Flags
from wepa_vllm.detection.text.candidates import Candidate


@dataclass(frozen=True)
class States:
    words: U32  # [tokens, ...] what the noise function needs to know of each token's guesses
    # The rest are [tokens, GUESSES].
    digests: U64  # equal for equal states
    # How many tokens back the context last stood, if a state is new only in a later answer; else 0
    distances: I64
    is_new: Flags  # whether it may be the token's if the text is one answer; no state is so twice

    def __getitem__(self, part: slice) -> "States":
        return States(*(getattr(self, each.name)[part] for each in fields(self)))


def of_text(text: Candidate) -> States:
    repeats = text.repeats
    words, distances, is_new = cpu.guesses.states(text.tokens, repeats.counts, repeats.lasts)
    digests = cpu.claims.digests(words.reshape(-1, CONTEXT_WORDS)).reshape(-1, GUESSES)
    return States(words, digests, distances, is_new)
