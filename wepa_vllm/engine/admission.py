"""Whether a request is marked, with which key, and from which nonce.

The decision is made once, in the API process, and stamped on the request's own copy of its
parameters. All ranks read the same stamp, and a preempted request comes back with it.
"""

import asyncio
import copy
import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
from vllm.exceptions import VLLMValidationError
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.v1.engine import EngineCoreRequest

from wepa_vllm import keyring
from wepa_vllm.detection.models.protocol import VIEW_ARGUMENT
from wepa_vllm.engine import cold, reasoning, stamp
from wepa_vllm.engine.answer_samples import AnswerSampler
from wepa_vllm.engine.cold import Floor, is_greedy
from wepa_vllm.engine.repeats import Repeats
from wepa_vllm.keyfile import KeyEntry

logger = init_logger(f"vllm.{__name__}")

# Begins the ids of the server's own requests, which are no traffic. Clients cannot guess it.
INTERNAL = f"wepa-{secrets.token_hex(8)}-"
# These begin the ids of vLLM's requests for /v1/decisions, and for speech. A transcript must follow
# its recording, so no floor applies to it.
_DECISION = "decision-"
_SPEECH = "transcribe-", "translate-", "rt-"
_AFTER_NO_REASONING = 8  # tokens; a template that switches reasoning off ends it this near its end


class Status(StrEnum):
    MARKED = "marked"
    OPTED_OUT = "opted_out"
    GREEDY = "greedy"


@dataclass(frozen=True)
class Decision:
    status: Status
    key_id: str
    is_traffic: bool  # and no step that vLLM takes for a request of another kind
    marks: bool = False  # also for some that count as greedy, since a rare choice may remain
    changes: Mapping[str, float] = field(default_factory=dict)  # that a floor makes to its settings


def _seeded_nonce(request: EngineCoreRequest, seed: int) -> str:
    """The nonce of a seeded request. It takes in the prompt, or all who send 42 would share it."""
    digest = hashlib.sha256(b"%d " % seed)
    digest.update(np.array(request.prompt_token_ids or [], "<i8").tobytes())
    for feature in request.mm_features or ():
        digest.update(feature.identifier.encode())
    if request.prompt_embeds is not None:
        digest.update(request.prompt_embeds.detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]


def asks_for_a_view(params: SamplingParams) -> bool:
    """Whether this is a detector's pass. It must be greedy, or it would be a way round the mark."""
    claims = bool((params.extra_args or {}).get(VIEW_ARGUMENT))
    return claims and is_greedy(params) and params.max_tokens == 1 and bool(params.prompt_logprobs)


def _is_one_step(params: SamplingParams) -> bool:
    return params.watermarking is False and params.max_tokens == 1


def _only_scores(params: SamplingParams) -> bool:
    """Whether this is like vLLM's own requests for /generative_scoring, or to tell a language."""
    return _is_one_step(params) and bool(params.logprob_token_ids or params.allowed_token_ids)


def _is_beam_step(params: SamplingParams) -> bool:
    return _is_one_step(params) and bool(params.logprobs) and not params.detokenize


def _is_traffic(params: SamplingParams, request_id: str) -> bool:
    is_decision = request_id.startswith(_DECISION) and is_greedy(params) and params.max_tokens == 1
    return not (
        is_decision or _only_scores(params) or _is_beam_step(params) or asks_for_a_view(params)
    )


def _refusal(problem: str, parameter: str = "vllm_xargs") -> Exception:
    """An error that vLLM answers with a 400."""
    return VLLMValidationError(problem, parameter=parameter)


class Admission:
    def __init__(
        self,
        keys: Sequence[KeyEntry],
        enforce: bool,
        floor: Floor | None,
        proven: bool,
        passes: int,
        reasoning_ends: reasoning.Markers,
    ) -> None:
        self._reasoning_ends = reasoning_ends
        self._repeats = Repeats()
        self._with_main_lane = {
            key.id for key in keys if getattr(key.automaton.shape, "main_lane", False)
        }
        self.turns = asyncio.Semaphore(passes)  # of all detectors; the other slots are generation's
        self.keys = keys
        self.enforce = enforce
        self.floor = floor
        self.proven = proven  # an untested vLLM takes no requests until a canary has passed
        self.count: Callable[[Status], None] = lambda status: None
        self.decided: Callable[[Decision], None] = lambda decision: None  # in the request's task
        self.sampler: AnswerSampler | None = None
        self.no_views: str | None = None  # why this engine must not be asked for one
        self.woke: Callable[[], None] = lambda: None

    def _key(self, wanted: object) -> KeyEntry:
        try:
            key = keyring.find(self.keys, wanted)
        except keyring.UnusableKey:
            raise _refusal("`wepa_key` names no single key that this server has loaded") from None
        if key.revoked:
            raise _refusal("`wepa_key` names a key that was revoked")
        if not key.marks:
            raise _refusal("`wepa_key` names a key imported from vLLM, which only detects")
        return key

    def _allow_opting_out(self) -> None:
        if self.enforce:
            raise _refusal(
                "this server enforces its watermark: `wepa: false`, `watermarking: false`, "
                "beam search and trace replay are refused"
            )

    def _warming(self, params: SamplingParams, request_id: str) -> dict[str, float]:
        if self.floor is None or request_id.startswith((INTERNAL, *_SPEECH)):
            return {}
        changes = self.floor.changes(params)
        if changes and self.floor.refuses:
            raise _refusal(self.floor.refusal(), next(iter(changes)))
        return changes

    def decide(self, params: SamplingParams, request_id: str = "") -> Decision:
        """Decide whether a request is marked and with which key, or raise a validation error."""
        decision = self._decide(params, request_id)
        if decision.is_traffic:
            self.decided(decision)
        return decision

    def _decide(self, params: SamplingParams, request_id: str) -> Decision:
        if self.no_views and asks_for_a_view(params):
            raise _refusal(self.no_views)
        if not self.proven and not request_id.startswith(INTERNAL):
            raise _refusal("on an untested vLLM, WEPA needs its canary: use `wepa serve` or LLM()")
        args = params.extra_args or {}
        if any(str(name).startswith("wepa_") and name != "wepa_key" for name in args):
            raise _refusal("unknown watermark argument; there are only `wepa` and `wepa_key`")
        wanted = args.get("wepa", True)
        if not isinstance(wanted, int) or wanted not in (0, 1):
            raise _refusal("`wepa` must be true or false")
        key = self._key(args["wepa_key"]) if "wepa_key" in args else self.keys[0]
        is_traffic = _is_traffic(params, request_id)
        # A client could send the same as vLLM's scoring does, so that is marked, not let through.
        declines = params.watermarking is False and not (self.enforce and _only_scores(params))
        is_replayed = params.trace_decode_token_ids is not None  # vLLM overwrites what we draw
        if not wanted or declines or is_replayed:
            self._allow_opting_out()
            return Decision(Status.OPTED_OUT, key.id, is_traffic)
        changes = self._warming(params, request_id) if is_traffic else {}
        served = cold.changed(params, changes)
        status = Status.GREEDY if cold.leaves_no_choice(served) else Status.MARKED
        return Decision(status, key.id, is_traffic, not is_greedy(served), changes)

    def admit_beam_search(self) -> None:
        self._allow_opting_out()
        self.count(Status.OPTED_OUT)
        self.decided(Decision(Status.OPTED_OUT, self.keys[0].id, is_traffic=True))

    def _marked(self, request: EngineCoreRequest, key_id: str, continued: int) -> stamp.Marked:
        params = request.sampling_params
        assert params is not None
        seed = params.seed
        nonce = secrets.token_hex(16) if seed is None else _seeded_nonce(request, seed)
        # The canary's prompt comes again and again, and needs all the evidence that it can get.
        if key_id not in self._with_main_lane or request.request_id.startswith(INTERNAL):
            return stamp.Marked(key_id, nonce)
        prompt = request.prompt_token_ids or []
        continued = max(0, min(continued, len(prompt) - 1))
        repeats = 0
        if seed is None:  # a seeded request must give the same answer again
            repeats = self._repeats.count(request, key_id, params.n)
            repeats += self._repeats.before_last(request, key_id, continued) if continued else 0
        reasons = bool(self._reasoning_ends)
        near = continued + _AFTER_NO_REASONING
        if (
            reasons
            and (since := reasoning.since_end(prompt, self._reasoning_ends, near)) is not None
        ):
            reasons = False
            continued = min(continued, since)
        return stamp.Marked(key_id, nonce, repeats=repeats, continued=continued, reasons=reasons)

    def admit(self, request: EngineCoreRequest, decision: Decision, continued: int) -> None:
        """Stamp the request, and count it. Its prompt ends in `continued` tokens of its answer."""
        params = request.sampling_params
        internal = request.request_id.startswith(INTERNAL)
        assert params is not None
        if decision.marks:
            stamp.put(params, self._marked(request, decision.key_id, continued))
            # The nonce now decides every token. A seed left in place would only cost vLLM its fast
            # sampler, and crash runner V1 on a CPU when the prompt is prefilled in chunks.
            params.seed = None
            params.__dict__.pop("sampling_type", None)  # cached from the seed
        elif asks_for_a_view(params):
            stamp.put(params, stamp.Background())
            params.detokenize = False  # decoding every favourite would stall the API process
        else:
            stamp.put(params, stamp.Unmarked())
        if internal or not decision.is_traffic:
            return
        self.count(decision.status)
        if decision.status is Status.GREEDY:
            logger.warning_once(
                "A greedy request (such as temperature 0) cannot carry the WEPA watermark. "
                "This and later ones are served all the same; see --min-temperature."
            )


def for_child(params: SamplingParams, index: int) -> SamplingParams:
    """The parameters of one of n > 1 samples."""
    parent = stamp.get(params)
    if not isinstance(parent, stamp.Marked):
        return params
    child = copy.copy(params)
    stamp.put(child, replace(parent, sample=index))
    return child
