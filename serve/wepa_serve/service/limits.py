"""How much work a call asks for, in units of one token in one state of a ring."""

from wepa_serve.service.protocol import Refusal
from wepa_vllm.internal import Options
from wepa_vllm.internal.text import TokenizedInput, total_tokens

MAX_WORK = {"likelihood": 10**10, "levenshtein": 5 * 10**10}
SHORT_BODY_BYTES = 2**16
_SHORT_SHARE = 0.01  # of the limit
_SHORT_MODEL_TOKENS = 512
_TOKENS_FOR_A_TEXT = 32  # what each text costs beside its tokens
_ADVICE = {
    "likelihood": "send less text, or name fewer keys in `keys`",
    "levenshtein": "send less text, lower null_keys, or use the likelihood method",
}


def is_long(
    inputs: list[TokenizedInput], work_per_token: int, options: Options, with_model: bool
) -> bool:
    """Whether the call belongs among the long ones. One that is over the limit is refused."""
    tokens = total_tokens(inputs)
    if options.method == "likelihood":
        tokens += _TOKENS_FOR_A_TEXT * sum(len(item.candidates) for item in inputs)
    work = tokens * work_per_token
    limit = MAX_WORK[options.method]
    if work > limit:
        sent = sum(len(item.sent.tokens) for item in inputs)
        problem = (
            f"this call has {sent} tokens, and about {sent * limit // work} would fit the "
            f"{options.method} test under these keys; {_ADVICE[options.method]}"
        )
        raise Refusal(
            400, "too_large", problem, "keys" if options.method == "likelihood" else "null_keys"
        )
    return work > _SHORT_SHARE * limit or (
        with_model and total_tokens(inputs) > _SHORT_MODEL_TOKENS
    )
