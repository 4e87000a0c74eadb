"""Comparing this machine's kernels with the reference, with no model and no key.

`sampling` runs whenever an engine starts, and `wepa check` runs it with `detection`.
"""

from wepa_vllm.automaton import Automaton

# Fixed, so that a check which has passed on a machine always does.
PUBLIC_KEYS = Automaton(bytes(32)), Automaton(bytes(range(32)), 509, 3, 6)


class Mismatch(RuntimeError):
    pass
