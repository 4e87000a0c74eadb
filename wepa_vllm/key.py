"""A key as users hold it. Inside the package, `KeyEntry` and `Automaton` stand for one."""

import os
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from wepa_kernels.layout import F64
from wepa_kernels.reference import noise
from wepa_vllm import keyfile
from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import DEFAULT_DEGREE, DEFAULT_STATES, RingShape
from wepa_vllm.keyfile import KeyEntry


@dataclass(frozen=True)
class Key:
    """Get one from `generate` or `load`. `id` is a fingerprint that is safe to publish."""

    _secret: bytes = field(repr=False)
    states: int = DEFAULT_STATES
    degree: int = DEFAULT_DEGREE
    bits: int | None = None
    _entry: KeyEntry = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        shape = RingShape(self.states, self.degree, self.bits)
        self.__dict__.update(vars(shape), _entry=KeyEntry(Ring(self._secret, shape)))

    @classmethod
    def generate(
        cls, states: int = DEFAULT_STATES, degree: int = DEFAULT_DEGREE, bits: int | None = None
    ) -> "Key":
        """A new key. With `bits`, only that many bits of each noise value come from it."""
        return cls._of(KeyEntry.generate(RingShape(states, degree, bits)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Key":
        """The file's active key."""
        return cls.load_all(path)[0]

    @classmethod
    def load_all(cls, path: str | os.PathLike[str]) -> list["Key"]:
        """Every key in the file, the active one first."""
        return [cls._of(entry) for entry in keyfile.load(path)]

    @classmethod
    def _of(cls, entry: KeyEntry) -> "Key":
        automaton = entry.automaton
        key = cls(automaton.secret, **vars(automaton.shape))
        key.__dict__["_entry"] = entry
        return key

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new key file that only its owner can read. An existing one is never replaced."""
        keyfile.create(path, self._entry)

    @property
    def id(self) -> str:
        return self._entry.id

    @property
    def name(self) -> str | None:
        return self._entry.name

    @property
    def revoked(self) -> bool:
        """Whether the key was revoked. A detector then tests it only when it is asked for."""
        return self._entry.revoked is not None

    def noise(self, states: ArrayLike, token_ids: ArrayLike) -> F64:
        """u as detection sees it, [len(states), len(token_ids)]. As secret as the key."""
        automaton = self._entry.automaton
        assert isinstance(automaton, Ring)
        columns = automaton.subkeys[:, indices("states", states, self.states)]
        words = noise.words(columns, indices("token_ids", token_ids, MAX_TOKEN_ID + 1))
        return noise.uniform(words, automaton.shape.kernel_bits).T


def entry_of(key: Key) -> KeyEntry:
    """The way from the public class to the package's own."""
    return key._entry
