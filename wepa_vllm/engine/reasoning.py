"""Finding the tokens with which a model ends its reasoning.

vLLM's own `natural_reasoning_end_token_ids` is empty for some parsers, and has one spelling, which
may be plain tokens where the model writes a control token.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import product

from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.reasoning import ReasoningParserManager
from vllm.tokenizers import TokenizerLike, cached_tokenizer_from_config

logger = init_logger(f"vllm.{__name__}")

Markers = list[list[int]]

_FIELD = "wepa_reasoning_ends"  # of additional_config
_THINK = ("</think>",)
_MUSE = ("to=user<|message|>", "to=commentary<|message|>")
# For the parsers whose `reasoning_end_str` does not tell it all
_ENDS = {
    "deepseek_v3": _THINK,
    "granite": ("Here is my response:", "Here's my response:"),
    "hunyuan_a13b": ("</think>\n<answer>",),
    "k2_horizon": ("</ifm|think>", "</ifm|think_fast>", "</ifm|think_faster>"),
    "minimax_m2_append_think": _THINK,
    "mistral": ("[/THINK]", *_THINK),
    "muse": _MUSE,
    "muse_glimmer": _MUSE,
    "musespark": _MUSE,
    "openai_gptoss": ("<|channel|>final<|message|>",),
    "poolside_v1": _THINK,
}
_TAG = re.compile(r"(<[^<>\s]+>|\[/?\w+\])")
# Plain text may share its first and last token with what stands around it.
_BEFORE = "", " ", ".", "\n"
_AFTER = "", " ", "\n", "\n\n"


def _without_surroundings(ids: list[int], end: str, tokenizer: TokenizerLike) -> list[int]:
    def holds_it(some: list[int]) -> bool:
        return end in tokenizer.decode(some, skip_special_tokens=False)

    while holds_it(ids[1:]):
        ids = ids[1:]
    while holds_it(ids[:-1]):
        ids = ids[:-1]
    return ids


def _spellings(end: str, tokenizer: TokenizerLike) -> Iterator[list[int]]:
    """The runs of tokens in which the model may write `end`."""
    vocabulary = tokenizer.get_vocab()

    def encode(text: str) -> list[int]:
        tags = [tag for tag in _TAG.findall(text) if tag in vocabulary]
        pieces = re.split(f"({'|'.join(map(re.escape, tags))})", text) if tags else [text]
        ids: list[int] = []
        for piece in filter(None, pieces):
            if piece in tags:
                ids.append(vocabulary[piece])
            else:
                ids += tokenizer.encode(piece, add_special_tokens=False)
        return ids

    if end in vocabulary and _TAG.fullmatch(end):
        yield [vocabulary[end]]
        return
    for before, after in product(_BEFORE, _AFTER):
        yield _without_surroundings(encode(before + end + after), end, tokenizer)


def _written_ends(parser: str, tokenizer: TokenizerLike) -> Sequence[str]:
    if parser in _ENDS:
        return _ENDS[parser]
    end = ReasoningParserManager.get_reasoning_parser(parser)(tokenizer).reasoning_end_str
    return [end] if end else []


def markers(parser: str, given_end: str, tokenizer: TokenizerLike) -> Markers:
    """All that ends reasoning under a parser, or else the end that the operator has given."""
    ends = (parser and _written_ends(parser, tokenizer)) or [given_end]
    found = (ids for end in ends if end.strip() for ids in _spellings(end.strip(), tokenizer))
    return [list(ids) for ids in dict.fromkeys(map(tuple, found)) if ids]


def announce(config: VllmConfig) -> None:
    """Find the markers once for all processes: a worker may not have loaded a parser's plugin."""
    settings = config.reasoning_config
    # vLLM sets gpt-oss's parser only here.
    parser = config.structured_outputs_config.reasoning_parser
    parser = parser or getattr(settings, "reasoning_parser", "")
    given_end = getattr(settings, "reasoning_end_str", "")
    if not (parser or given_end) or not isinstance(config.additional_config, dict):
        return
    tokenizer = cached_tokenizer_from_config(model_config=config.model_config)
    found = markers(parser, given_end, tokenizer) if tokenizer else []
    config.additional_config = {**config.additional_config, _FIELD: found}
    if not found:
        logger.warning(
            "WEPA cannot tell where this model's reasoning ends, so the answers that follow will "
            "be harder to find. Name the end with --reasoning-config "
            """'{"reasoning_start_str": "<think>", "reasoning_end_str": "</think>"}', in your """
            "model's own spelling, and do not skip the tokenizer."
        )


def announced(config: VllmConfig) -> Markers:
    """What `announce` found. For a configuration that it never saw, vLLM's own marker."""
    if isinstance(config.additional_config, dict) and _FIELD in config.additional_config:
        return list(config.additional_config[_FIELD])
    own = getattr(config.reasoning_config, "natural_reasoning_end_token_ids", None)
    return [own] if own else []


def since_end(prompt: Sequence[int], ends: Markers, within: int) -> int | None:
    """How many tokens follow the last end of reasoning, if that is among a prompt's last few."""
    for back in range(min(within, len(prompt))):
        place = len(prompt) - back
        if any(prompt[max(0, place - len(end)) : place] == end for end in ends):
            return back
    return None
