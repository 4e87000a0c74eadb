"""What every kind of key has: a secret, a shape, an id, and bytes derived from the secret."""

import hashlib
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from wepa_vllm.automata.shapes import Shape


@dataclass(frozen=True)
class Automaton:
    secret: bytes = field(repr=False)
    shape: Shape

    def __post_init__(self) -> None:
        if not isinstance(self.secret, bytes) or len(self.secret) != self.shape.secret_bytes:
            raise ValueError(f"a secret must be {self.shape.secret_bytes} bytes")

    @cached_property
    def id(self) -> str:
        """A fingerprint that is safe to publish."""
        return "wk-" + self.derive("id", self.shape.canonical().encode(), 8).hex()

    def derive(self, purpose: str, data: bytes, size: int) -> bytes:
        """Bytes that need the secret, and are independent of those for any other purpose."""
        prefix = f"{self.shape.scheme} {purpose}\0".encode()
        return hashlib.shake_256(prefix + self.secret + data).digest(size)


SomeAutomaton = TypeVar("SomeAutomaton", bound=Automaton)


def new_secret() -> bytes:
    return secrets.token_bytes(Shape.secret_bytes)


def by_shape(automata: Iterable[SomeAutomaton]) -> list[list[SomeAutomaton]]:
    """Group the automata that differ in their secrets alone, and so can share their work."""
    groups: dict[Shape, list[SomeAutomaton]] = {}
    for automaton in automata:
        groups.setdefault(automaton.shape, []).append(automaton)
    return list(groups.values())
