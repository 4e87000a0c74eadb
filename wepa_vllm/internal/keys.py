"""Key files, and the making of keys."""

from wepa_vllm import json_files, keyfile, keyring, vllm_config
from wepa_vllm.automata.kinds import MARKING, new_shape
from wepa_vllm.automata.shapes import RingShape, Shape
from wepa_vllm.keyfile import KeyEntry

__all__ = [
    "MARKING",
    "KeyEntry",
    "RingShape",
    "Shape",
    "json_files",
    "keyfile",
    "keyring",
    "new_shape",
    "vllm_config",
]
