from itertools import product

import pytest

from testbed.marking import Wepa, uniform_output
from wepa_vllm.constructions.suffix_automaton import CyclicAutomaton, learn_cycle


@pytest.mark.parametrize(("alphabet", "longest"), [("ab", 8), ("abc", 5)])
def test_it_accepts_exactly_the_substrings_of_every_short_cycle(alphabet, longest):
    for length in range(1, longest + 1):
        for cycle in map("".join, product(alphabet, repeat=length)):
            automaton, endless = CyclicAutomaton(cycle), cycle * 7
            assert len(automaton) <= 4 * length
            # A rejected string has a shortest rejected prefix, so these cover all strings.
            inside = {endless[a : a + n] for a in range(length) for n in range(4 * length)}
            for word in (prefix + symbol for prefix in inside for symbol in alphabet):
                assert automaton.accepts(word) == (word in endless), (cycle, word)


def test_an_empty_cycle_is_refused():
    with pytest.raises(ValueError, match="at least one"):
        CyclicAutomaton("")


def test_a_cyclic_key_is_recognised_without_its_secret():
    known = learn_cycle(uniform_output(Wepa(64), 0, 80, 1000))
    assert all(known.accepts(uniform_output(Wepa(64), nonce, 200, 1000)) for nonce in range(1, 20))
    assert not known.accepts(uniform_output(Wepa(64, 2), 1, 20, 1000))
    assert not known.accepts(range(5))
