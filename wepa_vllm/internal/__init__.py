"""The one door through which `wepa_serve` reaches this package. It is not public, and may change.

What is slow to import has a module of its own: `remote`, `engine`, `selfcheck` and `timing`.
"""

from wepa_vllm import devices, json_files, keyfile, keyring, vllm_config
from wepa_vllm.arguments import MAX_TOKEN_ID, whole_number
from wepa_vllm.automata.kinds import MARKING, new_shape
from wepa_vllm.automata.shapes import (
    DEFAULT_DEGREE,
    DEFAULT_STATES,
    RingShape,
    Shape,
)
from wepa_vllm.detection.common.backend import DEFAULT_DEVICE, Backend
from wepa_vllm.detection.common.control import UNLIMITED, Checkpoint, Control
from wepa_vllm.detection.common.options import (
    DEFAULT_ALPHA,
    DEFAULT_METHOD,
    DEFAULT_NULL_KEYS,
    MAX_NULL_KEYS,
    METHODS,
    Method,
    Options,
)
from wepa_vllm.detection.common.prompt import BadPrompt, Chat, Prompt, prompt_from
from wepa_vllm.detection.common.result import DETAILS, Note, joined, with_notes
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.evidence.pools import Member, Pool, PoolTooLarge
from wepa_vllm.detection.evidence.scores import Evidence
from wepa_vllm.detection.models import loading
from wepa_vllm.detection.models.protocol import (
    VIEWS_ROUTE,
    Catalogue,
    LanguageModel,
    ModelUnavailable,
    Pass,
)
from wepa_vllm.detection.models.viewer import WITHOUT_MODEL, Viewer
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import TESTED_TOKENS, TokenizedInput, total_tokens
from wepa_vllm.detection.text.originals import markup
from wepa_vllm.detection.text.originals.spelling import Spelling, well_formed
from wepa_vllm.detection.text.sizing import TooLong
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.engine import checks, environment, launch
from wepa_vllm.engine.canary import REASONS, NotNow, all_marked
from wepa_vllm.engine.environment import KEY_FILE, switch
from wepa_vllm.keyfile import KeyEntry, now
from wepa_vllm.keyring import UnusableKey

__all__ = [
    "DEFAULT_ALPHA",
    "DEFAULT_DEGREE",
    "DEFAULT_DEVICE",
    "DEFAULT_METHOD",
    "DEFAULT_NULL_KEYS",
    "DEFAULT_STATES",
    "DETAILS",
    "KEY_FILE",
    "MARKING",
    "MAX_NULL_KEYS",
    "MAX_TOKEN_ID",
    "METHODS",
    "REASONS",
    "TESTED_TOKENS",
    "UNLIMITED",
    "VIEWS_ROUTE",
    "WITHOUT_MODEL",
    "Backend",
    "BadPrompt",
    "Catalogue",
    "Chat",
    "Checkpoint",
    "Control",
    "Evidence",
    "KeyEntry",
    "LanguageModel",
    "Member",
    "Method",
    "ModelUnavailable",
    "ModelView",
    "NotNow",
    "Note",
    "Options",
    "Pass",
    "Pipeline",
    "Pool",
    "PoolTooLarge",
    "Prompt",
    "RingShape",
    "Shape",
    "Spelling",
    "TextTokenizer",
    "TokenizedInput",
    "TooLong",
    "UnusableKey",
    "Viewer",
    "all_marked",
    "checks",
    "devices",
    "environment",
    "joined",
    "json_files",
    "keyfile",
    "keyring",
    "launch",
    "loading",
    "markup",
    "new_shape",
    "now",
    "prompt_from",
    "switch",
    "total_tokens",
    "vllm_config",
    "well_formed",
    "whole_number",
    "with_notes",
]
