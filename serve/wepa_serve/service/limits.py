"""How much work a call asks for, counted in cells: one token in one state of one key."""

from wepa_serve.service.protocol import Refusal
from wepa_vllm.internal import Options, TokenizedInput, total_tokens

MAX_CELLS = {"likelihood": 10**10, "levenshtein": 5 * 10**10}
SHORT_BODY_BYTES = 2**16
_SHORT_SHARE = 0.01  # of the limit
_SHORT_MODEL_TOKENS = 512
_TOKENS_FOR_A_TEXT = 32  # what each text costs beside its tokens
_ADVICE = {
    "likelihood": "send less text, or name fewer keys in `keys`",
    "levenshtein": "send less text, lower null_keys, or use the likelihood method",
}


def is_long(
    inputs: list[TokenizedInput], cells_per_token: int, options: Options, with_model: bool
) -> bool:
    """Whether the call belongs among the long ones. One that is over the limit is refused."""
    tokens = total_tokens(inputs)
    if options.method == "likelihood":
        tokens += _TOKENS_FOR_A_TEXT * sum(len(item.candidates) for item in inputs)
    cells = tokens * cells_per_token
    limit = MAX_CELLS[options.method]
    if cells > limit:
        problem = (
            f"the {options.method} test would take {cells:.1e} cells (tokens * states * keys) and "
            f"the limit is {limit:.0e}; {_ADVICE[options.method]}"
        )
        raise Refusal(
            400, "too_large", problem, "keys" if options.method == "likelihood" else "null_keys"
        )
    return cells > _SHORT_SHARE * limit or (
        with_model and total_tokens(inputs) > _SHORT_MODEL_TOKENS
    )
