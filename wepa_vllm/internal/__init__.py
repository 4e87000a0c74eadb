"""The one door through which `wepa_serve` reaches this package. It is not public, and may change.

This module has what it takes to test texts. Each other job has a module of its own, and `make lint`
checks who may use it.
"""

from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE
from wepa_vllm.detection.common.control import UNLIMITED, Checkpoint, Control
from wepa_vllm.detection.common.options import MAX_NULL_KEYS, METHODS, Method, Options
from wepa_vllm.detection.common.prompt import BadPrompt, Chat, Prompt, prompt_from
from wepa_vllm.detection.common.result import DETAILS, Note, joined, with_notes
from wepa_vllm.detection.evidence.pools import Member, Pool, PoolTooLarge
from wepa_vllm.detection.evidence.scores import Evidence
from wepa_vllm.detection.pipeline import Pipeline

__all__ = [
    "DEFAULT_DEVICE",
    "DETAILS",
    "MAX_NULL_KEYS",
    "MAX_TOKEN_ID",
    "METHODS",
    "UNLIMITED",
    "BadPrompt",
    "Chat",
    "Checkpoint",
    "Control",
    "Evidence",
    "Member",
    "Method",
    "Note",
    "Options",
    "Pipeline",
    "Pool",
    "PoolTooLarge",
    "Prompt",
    "joined",
    "prompt_from",
    "whole_number",
    "with_notes",
]
