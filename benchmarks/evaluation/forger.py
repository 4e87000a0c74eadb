"""A forger who has no key, and remixes marked answers."""

from collections import defaultdict

import numpy as np

_LONGEST_COPY = 6  # tokens; a forger who copied more would only be quoting
_FORGED_TOKENS = 200


class Forger:
    """An n-gram model of some answers. It follows the longest context that it knows."""

    def __init__(self, answers: list[list[int]]) -> None:
        self._followers = defaultdict(list)
        for tokens in answers:
            for end, token in enumerate(tokens):
                for size in range(min(end, _LONGEST_COPY) + 1):
                    self._followers[tuple(tokens[end - size : end])].append(token)

    def write(self, rng: np.random.Generator) -> list[int]:
        text: list[int] = []
        while len(text) < _FORGED_TOKENS:
            run = tuple(text[-_LONGEST_COPY:])
            copies = set(self._followers.get(run, ()) if len(run) == _LONGEST_COPY else ())
            for size in range(min(len(text), 4), -1, -1):
                known = self._followers.get(tuple(text[len(text) - size :]), ())
                if allowed := [token for token in known if token not in copies]:
                    text.append(allowed[rng.integers(len(allowed))])
                    break
        return text


def forged(answers: list[list[int]], seen: int, seed: int) -> list[int]:
    """A text by a forger who saw so many of the answers."""
    rng = np.random.default_rng(seed)
    return Forger([answers[index] for index in rng.permutation(len(answers))[:seen]]).write(rng)
