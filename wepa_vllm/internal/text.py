"""Tokenizing, and the spellings that a reader of files shares with detection."""

from wepa_vllm.detection.text.candidates import TESTED_TOKENS, TokenizedInput, total_tokens
from wepa_vllm.detection.text.originals import markup
from wepa_vllm.detection.text.originals.spelling import Spelling, well_formed
from wepa_vllm.detection.text.originals.streams import are_pieces
from wepa_vllm.detection.text.sizing import TooLong
from wepa_vllm.detection.text.tokenizer import TextTokenizer

__all__ = [
    "TESTED_TOKENS",
    "Spelling",
    "TextTokenizer",
    "TokenizedInput",
    "TooLong",
    "are_pieces",
    "markup",
    "total_tokens",
    "well_formed",
]
