"""A key as users hold it. Inside the package, `KeyEntry` and `Automaton` stand for one."""

import os
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from wepa_kernels.layout import F64
from wepa_kernels.reference import noise
from wepa_vllm import keyfile
from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.automaton import DEFAULT_DEGREE, DEFAULT_STATES, Automaton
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
        checked = Automaton(self._secret, self.states, self.degree, self.bits)
        self.__dict__.update(
            states=checked.states,
            degree=checked.degree,
            bits=checked.bits,
            _entry=KeyEntry(checked),
        )

    @classmethod
    def generate(
        cls, states: int = DEFAULT_STATES, degree: int = DEFAULT_DEGREE, bits: int | None = None
    ) -> "Key":
        """A new key. With `bits`, only that many bits of each noise value come from it."""
        return cls._of(KeyEntry.generate(states=states, degree=degree, bits=bits))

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
        key = cls(automaton.secret, automaton.states, automaton.degree, automaton.bits)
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
        """A detector tests such a key only when it is asked for it."""
        return self._entry.revoked is not None

    def noise(self, states: ArrayLike, token_ids: ArrayLike) -> F64:
        """u as detection sees it, [len(states), len(token_ids)]. As secret as the key."""
        automaton = self._entry.automaton
        columns = automaton.subkeys[:, indices("states", states, self.states)]
        words = noise.words(columns, indices("token_ids", token_ids, MAX_TOKEN_ID + 1))
        return noise.uniform(words, automaton.kernel_bits).T


def entry_of(key: Key) -> KeyEntry:
    """The way from the public class to the package's own."""
    return key._entry
