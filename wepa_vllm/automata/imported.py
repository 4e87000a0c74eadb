"""vLLM's own watermark. It is an automaton too: a state is the last `context_width` tokens."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wepa_kernels.layout import U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import VllmShape


@dataclass(frozen=True)
class Imported(Automaton):
    """`secret` is vLLM's 64-bit key, with its highest byte first."""

    shape: VllmShape = field(default_factory=VllmShape)

    @cached_property
    def philox_keys(self) -> U32:
        """[1 or 2, 2] the low and the high word of each key that marks. As secret as the key."""
        secrets = [self.secret]
        if self.shape.has_two_keys:
            names = b"key_a", b"key_b"
            secrets = [hashlib.sha256(name + self.secret).digest()[:8] for name in names]
        return np.array([np.frombuffer(each[::-1], "<u4") for each in secrets], np.uint32)
