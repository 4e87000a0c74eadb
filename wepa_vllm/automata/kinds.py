"""Making the automaton of any kind of key."""

from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape, Shape

_AUTOMATA: dict[type[Shape], type[Automaton]] = {RingShape: Ring}
BY_SCHEME = {shape.scheme: shape for shape in _AUTOMATA}


def automaton_for(secret: bytes, shape: Shape) -> Automaton:
    return _AUTOMATA[type(shape)](secret, shape)
