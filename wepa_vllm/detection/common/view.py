"""What a language model makes of a text: how likely it finds each token, and its own favourites."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F32, I64
from wepa_vllm.arguments import MAX_TOKEN_ID

TOP = 5  # favourites for each token


@dataclass(frozen=True)
class ModelView:
    logprobs: F32  # [tokens, 1 + TOP] the token's own, then the TOP highest in falling order
    favourites: I64  # [tokens, TOP] the ids of those highest
    prompted: bool = False

    def __getitem__(self, part: slice) -> "ModelView":
        return ModelView(self.logprobs[part], self.favourites[part], self.prompted)

    @classmethod
    def joined(cls, parts: Sequence["ModelView"], prompted: bool) -> "ModelView":
        logprobs = np.concatenate([part.logprobs for part in parts])
        return cls(logprobs, np.concatenate([part.favourites for part in parts]), prompted)

    @classmethod
    def ranked(cls, tokens: Sequence[int], rows: Iterable[Mapping[int, float]]) -> "ModelView":
        """Build a view from vLLM's prompt logprobs: each token's and the favourites', by id."""
        logprobs = np.full((len(tokens), 1 + TOP), -np.inf, np.float32)
        favourites = np.zeros((len(tokens), TOP), np.int64)
        for index, (token, row) in enumerate(zip(tokens, rows, strict=True)):
            best = sorted(row, key=row.__getitem__, reverse=True)[:TOP]
            logprobs[index, : 1 + len(best)] = [row[each] for each in (token, *best)]
            favourites[index, : len(best)] = best
        return cls(logprobs, favourites.clip(0, MAX_TOKEN_ID))
