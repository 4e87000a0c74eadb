"""A key as users hold it. Inside the package, `KeyEntry` and `Automaton` stand for one."""

import os
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from wepa_kernels.layout import F64
from wepa_kernels.reference import noise
from wepa_vllm import keyfile, keyring
from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.automata.kinds import new_shape
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import DEFAULT_DEGREE, DEFAULT_STATES, RingShape, Shape
from wepa_vllm.keyfile import KeyEntry

_DEFAULT: Any = object()  # for a parameter that was not given


@dataclass(frozen=True, init=False, repr=False)
class Key:
    """A key of any kind. Get one from `generate` or `load`.

    `id` is a fingerprint that is safe to publish. `states`, `degree` and `bits` are a ring's, and
    are None for a key of another kind.
    """

    _secret: bytes
    states: int | None
    degree: int | None
    bits: int | None
    _shape: Shape = field(init=False)
    _entry: KeyEntry = field(init=False, compare=False)

    def __init__(
        self,
        _secret: bytes | KeyEntry,
        states: int = DEFAULT_STATES,
        degree: int = DEFAULT_DEGREE,
        bits: int | None = None,
    ) -> None:
        """Hold a key file's entry, or the ring that has this secret and these parameters."""
        if isinstance(_secret, KeyEntry):
            entry = _secret
        else:
            entry = KeyEntry(Ring(_secret, RingShape(states, degree, bits)))
        shape = entry.automaton.shape
        of_ring = {name: getattr(shape, name, None) for name in ("states", "degree", "bits")}
        self.__dict__.update(of_ring, _secret=entry.automaton.secret, _shape=shape, _entry=entry)

    def __repr__(self) -> str:
        shown = dict(vars(self._shape))
        if not shown.get("main_lane", True):
            del shown["main_lane"]
        if self.kind != RingShape.kind:
            shown = {"kind": self.kind} | shown
        return f"Key({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @classmethod
    def generate(
        cls,
        states: int = _DEFAULT,
        degree: int = _DEFAULT,
        bits: int | None = _DEFAULT,
        *,
        kind: Literal["ring", "context"] = "ring",
        lanes: int = _DEFAULT,
    ) -> "Key":
        """A new key, of the kind "ring" or "context".

        A ring has `states` (4096), `degree` (1) and `bits`: only that many bits of each noise
        value then come from the key. A context key has a main lane, unless `lanes` asks for
        so many even ones.
        """
        parameters = {"states": states, "degree": degree, "bits": bits, "lanes": lanes}
        given = {name: value for name, value in parameters.items() if value is not _DEFAULT}
        return cls(KeyEntry.generate(new_shape(RingShape(), kind, **given)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Key":
        """The file's active key."""
        return cls.load_all(path)[0]

    @classmethod
    def load_all(cls, path: str | os.PathLike[str]) -> list["Key"]:
        """Every key in a file or a folder of them, the active one first."""
        return [cls(entry) for entry in keyring.load([path])]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new key file that only its owner can read. An existing one is never replaced."""
        keyfile.create(path, self._entry)

    @property
    def id(self) -> str:
        return self._entry.id

    @property
    def kind(self) -> str:
        """One of "ring", "context" and, for a key imported from vLLM's watermark, "vllm"."""
        return self._shape.kind

    @property
    def name(self) -> str | None:
        return self._entry.name

    @property
    def revoked(self) -> bool:
        """Whether the key was revoked. A detector then tests it only when it is asked for."""
        return self._entry.revoked is not None

    def noise(self, states: ArrayLike, token_ids: ArrayLike) -> F64:
        """A ring's u as detection sees it, [len(states), len(token_ids)]. As secret as the key."""
        automaton = self._entry.automaton
        if not isinstance(automaton, Ring):
            raise ValueError(f"only a ring has numbered states, and this is a {self.kind} key")
        columns = automaton.subkeys[:, indices("states", states, automaton.shape.states)]
        words = noise.words(columns, indices("token_ids", token_ids, MAX_TOKEN_ID + 1))
        return noise.uniform(words, automaton.shape.kernel_bits).T


def entry_of(key: Key) -> KeyEntry:
    """The way from the public class to the package's own."""
    return key._entry
