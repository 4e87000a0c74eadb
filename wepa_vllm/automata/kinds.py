"""Making the shape and the automaton of any kind of key."""

from dataclasses import fields, replace
from typing import Any

from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.imported import Imported
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import DEFAULT_LANES, ContextShape, RingShape, Shape, VllmShape

_AUTOMATA: dict[type[Shape], type[Automaton]] = {
    RingShape: Ring,
    ContextShape: Context,
    VllmShape: Imported,
}
BY_SCHEME = {shape.scheme: shape for shape in _AUTOMATA}
MARKING = {shape.kind: shape for shape in _AUTOMATA if shape.marks}  # the kinds that we make


def automaton_for(secret: bytes, shape: Shape) -> Automaton:
    return _AUTOMATA[type(shape)](secret, shape)


def new_shape(like: Shape, kind: str | None = None, **parameters: Any) -> Shape:
    """A shape for a new key. What is not given stays as in `like`, if that is of the same kind."""
    if kind is None and not like.marks:
        raise ValueError(f"the active key only detects, so choose a kind: {' or '.join(MARKING)}")
    kind = like.kind if kind is None else kind
    if not isinstance(kind, str) or kind not in MARKING:
        raise ValueError(f"the kind of a new key must be {' or '.join(MARKING)}, not {kind!r}")
    base = like if kind == like.kind else MARKING[kind]()
    known = [field.name for field in fields(base) if not field.metadata]
    for name in parameters:
        if name not in known:
            raise ValueError(f"a {kind} key has no {name}; it has only {', '.join(known)}")
    if isinstance(base, ContextShape):
        # A number of lanes that was ever chosen means even lanes.
        was_chosen = base.main_lane is False or base.lanes != DEFAULT_LANES
        base = replace(base, main_lane=not (was_chosen or "lanes" in parameters))
    return replace(base, **parameters)
