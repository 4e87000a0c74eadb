"""Comparing this machine's kernels with the reference, with no model and no key.

`sampling` runs whenever an engine starts, and so does `contexts` if it has a context key.
`wepa check` runs both, and `detection`.
"""

from wepa_vllm.automata.context import Context
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape

# Fixed, so that a check which has passed on a machine always does.
PUBLIC_KEYS = Ring(bytes(32)), Ring(bytes(range(32)), RingShape(509, 3, 6)), Context(bytes(32))


class Mismatch(RuntimeError):
    pass
