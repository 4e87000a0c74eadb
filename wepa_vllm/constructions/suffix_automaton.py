"""A deterministic automaton for the substrings of a string repeated for ever."""

from collections.abc import Hashable, Iterable, Sequence


class CyclicAutomaton:
    """The suffix automaton of two laps, with one more edge that closes the cycle.

    It has fewer than 4 states for each symbol of `cycle`.
    """

    def __init__(self, cycle: Sequence[Hashable]) -> None:
        if not len(cycle):
            raise ValueError("the cycle must hold at least one symbol")
        self._edges: list[dict[Hashable, int]] = [{}]
        self._longest = [0]  # the length of the longest string that leads to each state
        self._links = [-1]  # the state of that string's longest suffix that leads elsewhere
        prefixes = [0]
        for symbol in [*cycle, *cycle]:
            prefixes.append(self._extend(prefixes[-1], symbol))
        # Two laps and a symbol continue as one lap and a symbol do.
        self._edges[prefixes[-1]][cycle[0]] = prefixes[len(cycle) + 1]

    def __len__(self) -> int:
        return len(self._edges)

    def accepts(self, symbols: Iterable[Hashable]) -> bool:
        state = 0
        for symbol in symbols:
            state = self._edges[state].get(symbol, -1)
            if state < 0:
                return False
        return True

    def _add(self, edges: dict[Hashable, int], longest: int, link: int) -> int:
        self._edges.append(edges)
        self._longest.append(longest)
        self._links.append(link)
        return len(self._edges) - 1

    def _extend(self, state: int, symbol: Hashable) -> int:
        new = self._add({}, self._longest[state] + 1, 0)
        while state >= 0 and symbol not in self._edges[state]:
            self._edges[state][symbol] = new
            state = self._links[state]
        if state < 0:
            return new
        target = self._links[new] = self._edges[state][symbol]
        if self._longest[target] > self._longest[state] + 1:
            # Only the shorter of the target's strings end here too, so they get their own state.
            twin = self._add(
                dict(self._edges[target]), self._longest[state] + 1, self._links[target]
            )
            self._links[target] = self._links[new] = twin
            while state >= 0 and self._edges[state].get(symbol) == target:
                self._edges[state][symbol] = twin
                state = self._links[state]
        return new


def learn_cycle(output: Sequence[Hashable], overlap: int = 8) -> CyclicAutomaton:
    """What someone without the key learns from one output of a uniform model: its shortest
    period if `overlap` symbols confirm one, or else the whole output as a piece of the cycle."""
    symbols = list(output)
    for period in range(1, len(symbols) - overlap + 1):
        if symbols[period] == symbols[0] and symbols[period:] == symbols[:-period]:
            return CyclicAutomaton(symbols[:period])
    return CyclicAutomaton(symbols)
