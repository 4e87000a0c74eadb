"""Forgers who have no key, and learn from marked answers."""

from collections import defaultdict

import numpy as np
import torch

from testbed.model import CHAT

_LONGEST_COPY = 6  # tokens; a forger who copied more would only be quoting
FORGED_TOKENS = 200
_FAVOUR = 6.0  # nats for a token that ends a known trigram, and a third of that for a known pair


class Forger:
    """An n-gram model of some answers. It follows the longest context that it knows."""

    def __init__(self, answers: list[list[int]]) -> None:
        self.followers = defaultdict(list)
        for tokens in answers:
            for end, token in enumerate(tokens):
                for size in range(min(end, _LONGEST_COPY) + 1):
                    self.followers[tuple(tokens[end - size : end])].append(token)

    def write(self, rng: np.random.Generator) -> list[int]:
        text: list[int] = []
        while len(text) < FORGED_TOKENS:
            run = tuple(text[-_LONGEST_COPY:])
            copies = set(self.followers.get(run, ()) if len(run) == _LONGEST_COPY else ())
            for size in range(min(len(text), 4), -1, -1):
                known = self.followers.get(tuple(text[len(text) - size :]), ())
                if allowed := [token for token in known if token not in copies]:
                    text.append(allowed[rng.integers(len(allowed))])
                    break
        return text


class FluentForger:
    """A sampler that follows a language model, and favours the trigrams of some answers."""

    def __init__(self, answers: list[list[int]], seed: int) -> None:
        self._followers = Forger(answers).followers
        self._generator = torch.Generator().manual_seed(seed)

    def __call__(self, logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        text = history[0].tolist()

        def after(size: int) -> list[int]:
            return self._followers.get(tuple(text[-size:]), []) if len(text) >= size else []

        favour = torch.zeros_like(logits)
        favour[0, after(1)] = _FAVOUR / 3
        favour[0, after(2)] = _FAVOUR
        # It would gain nothing from a trigram that it has used, and would only loop.
        used = [text[end] for end in range(2, len(text)) if text[end - 2 : end] == text[-2:]]
        favour[0, used] = 0
        favour[0, after(_LONGEST_COPY)] = -torch.inf
        (probs,), (ids,) = CHAT.kept(logits + favour)
        return ids[torch.multinomial(probs, 1, generator=self._generator)]


def forged(answers: list[list[int]], seen: int, seed: int) -> list[int]:
    """A text by a forger who saw so many of the answers."""
    rng = np.random.default_rng(seed)
    return Forger([answers[index] for index in rng.permutation(len(answers))[:seen]]).write(rng)
