"""Whether a request is marked, with which key, and from which nonce.

The decision is made once, in the API process, and stamped on the request's own copy of its
parameters. All ranks read the same stamp, and a preempted request comes back with it.
"""

import copy
import hashlib
import secrets
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from vllm.exceptions import VLLMValidationError
from vllm.logger import init_logger

from wepa_vllm.key import Key

logger = init_logger(f"vllm.{__name__}")

MARKED, OPTED_OUT, GREEDY = STATUSES = "marked", "opted_out", "greedy"
STAMP = "_wepa"  # in extra_args: "<key id> <nonce>", or "" for a request that stays unmarked
BACKGROUND = "background"  # the stamp of the detector's greedy requests, which give way to others
# Begins the ids of the server's own requests, which are no traffic. Clients cannot guess it.
INTERNAL = f"wepa-{secrets.token_hex(8)}-"


def is_greedy(params: Any) -> bool:
    return bool(params.temperature < 1e-5 or params.top_k == 1)


def _seeded_nonce(request: Any) -> str:
    """Without the prompt, all who send seed=42 would share one path."""
    digest = hashlib.sha256(b"%d " % request.sampling_params.seed)
    digest.update(np.array(request.prompt_token_ids or [], "<i8").tobytes())
    for feature in request.mm_features or ():
        digest.update(feature.identifier.encode())
    if request.prompt_embeds is not None:
        digest.update(request.prompt_embeds.detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]


class Admission:
    def __init__(self, keys: Sequence[Key], enforce: bool) -> None:
        self.keys, self.enforce = keys, enforce
        self.count: Callable[[str], None] = lambda status: None

    def decide(self, params: Any) -> tuple[str, str]:
        """(status, key id), or a validation error, which vLLM answers with a 400."""

        def refuse(problem: str) -> Exception:
            return VLLMValidationError(problem, parameter="vllm_xargs")

        args = params.extra_args or {}
        if any(str(name).startswith("wepa_") and name != "wepa_key" for name in args):
            raise refuse("unknown watermark argument; there are only `wepa` and `wepa_key`")
        wanted, key_id = args.get("wepa", True), args.get("wepa_key", self.keys[0].id)
        if not isinstance(wanted, int) or wanted not in (0, 1):
            raise refuse("`wepa` must be true or false")
        if not any(key.id == key_id for key in self.keys):
            raise refuse("`wepa_key` is not the id of a key that this server has loaded")
        if not wanted or params.watermarking is False:
            if self.enforce:
                raise refuse(
                    "this server enforces its watermark: `wepa: false`, `watermarking: false` "
                    "and beam search are refused"
                )
            return OPTED_OUT, key_id
        return GREEDY if is_greedy(params) else MARKED, key_id

    def stamp(self, request: Any, status: str, key_id: str) -> None:
        params, internal = request.sampling_params, request.request_id.startswith(INTERNAL)
        stamp = BACKGROUND if internal and status == GREEDY else ""
        if status == MARKED:
            nonce = secrets.token_hex(16) if params.seed is None else _seeded_nonce(request)
            stamp = f"{key_id} {nonce}"
            # The nonce now decides every token. A seed left in place would only cost vLLM its fast
            # sampler, and crash runner V1 on a CPU when the prompt is prefilled in chunks.
            params.seed = None
            vars(params).pop("sampling_type", None)  # cached from the seed
        # A new dict: a shallow clone of the parameters still shares the caller's.
        params.extra_args = {**(params.extra_args or {}), STAMP: stamp}
        if internal:
            return
        self.count(status)
        if status == GREEDY:
            logger.warning_once(
                "A greedy request (temperature 0 or top_k 1) cannot carry the WEPA watermark. "
                "This and later ones are served unmarked."
            )


def for_child(params: Any, index: int) -> Any:
    """The parameters of one of n > 1 samples. The first is the sample that n = 1 gives."""
    stamp = (params.extra_args or {}).get(STAMP)
    if not stamp or index == 0:
        return params
    child = copy.copy(params)
    child.extra_args = {**params.extra_args, STAMP: f"{stamp}/{index}"}
    return child
