"""Letting requests into an engine, each with the stamp of what was decided for it.

The policy decides once, in the API process. The stamp goes on the request's own copy of its
parameters, so all ranks read the same one, and a preempted request comes back with it.
"""

import asyncio
import copy
import hashlib
import secrets
from dataclasses import replace

import numpy as np
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.v1.engine import EngineCoreRequest

from wepa_vllm.engine import cold, key_header, reasoning, stamp
from wepa_vllm.engine.answer_samples import AnswerSampler
from wepa_vllm.engine.policy import INTERNAL, Decision, Policy, Status, asks_for_a_view
from wepa_vllm.engine.repeats import Repeats
from wepa_vllm.engine.served_keys import ServedKeys
from wepa_vllm.keyfile import KeyEntry

logger = init_logger(f"vllm.{__name__}")

_AFTER_NO_REASONING = 8  # tokens; a template that switches reasoning off ends it this near its end
_DECIDED = "_wepa_decided"  # an attribute of parameters, which neither a copy nor msgpack keeps


class Observer:
    """Is told of an engine's traffic. This one ignores it."""

    sampler: AnswerSampler | None = None

    def decided(self, decision: Decision) -> None:
        """Called in the request's own task, before any answer. vLLM may still refuse it."""

    def admitted(self, decision: Decision) -> None:
        """The request goes to the engine."""

    def woke(self) -> None:
        """The engine has woken from sleep or a pause."""


def _seeded_nonce(request: EngineCoreRequest, seed: int) -> str:
    """The nonce of a seeded request. It takes in the prompt, or all who send 42 would share it."""
    digest = hashlib.sha256(b"%d " % seed)
    digest.update(np.array(request.prompt_token_ids or [], "<i8").tobytes())
    for feature in request.mm_features or ():
        digest.update(feature.identifier.encode())
    if request.prompt_embeds is not None:
        digest.update(request.prompt_embeds.detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]


class Admission:
    def __init__(self, policy: Policy, passes: int, reasoning_ends: reasoning.Markers) -> None:
        self.policy = policy
        self.observer = Observer()
        self.turns = asyncio.Semaphore(passes)  # of all detectors; the other slots are generation's
        self._reasoning_ends = reasoning_ends
        self._repeats = Repeats()

    def use_keys(self, keys: ServedKeys) -> None:
        self.policy = replace(self.policy, keys=keys)

    def prove(self) -> None:
        self.policy = replace(self.policy, proven=True)

    def decide(self, params: SamplingParams, request_id: str) -> tuple[SamplingParams, Decision]:
        """The parameters to serve, and the decision. They carry it through the later hooks."""
        decider, earlier = params.__dict__.get(_DECIDED, (None, None))
        if decider is self:
            return params, earlier
        decision = self.policy.decide(params, request_id, key_header.values.get())
        if decision.is_traffic:
            self.observer.decided(decision)
        served = cold.changed(params.clone(), decision.changes)
        if served.watermarking:  # or vLLM warns that the request will go unmarked
            served.watermarking = None
        served.__dict__[_DECIDED] = self, decision
        return served, decision

    def admit_beam_search(self) -> None:
        decision = self.policy.decide_on_beam_search(key_header.values.get())
        self.observer.decided(decision)
        self.observer.admitted(decision)

    def _marked(self, request: EngineCoreRequest, key: KeyEntry, continued: int) -> stamp.Marked:
        params = request.sampling_params
        assert params is not None
        seed = params.seed
        nonce = secrets.token_hex(16) if seed is None else _seeded_nonce(request, seed)
        # The canary's prompt comes again and again, and needs all the evidence that it can get.
        has_main_lane = getattr(key.automaton.shape, "main_lane", False)
        if not has_main_lane or request.request_id.startswith(INTERNAL):
            return stamp.Marked(key.id, nonce)
        prompt = request.prompt_token_ids or []
        continued = max(0, min(continued, len(prompt) - 1))
        repeats = 0
        if seed is None:  # a seeded request must give the same answer again
            repeats = self._repeats.count(request, key.id, params.n)
            repeats += self._repeats.before_last(request, key.id, continued) if continued else 0
        reasons = bool(self._reasoning_ends)
        near = continued + _AFTER_NO_REASONING
        if (
            reasons
            and (since := reasoning.since_end(prompt, self._reasoning_ends, near)) is not None
        ):
            reasons = False
            continued = min(continued, since)
        return stamp.Marked(key.id, nonce, repeats=repeats, continued=continued, reasons=reasons)

    def admit(self, request: EngineCoreRequest, decision: Decision, continued: int) -> None:
        """Stamp the request, and count it. Its prompt ends in `continued` tokens of its answer."""
        params = request.sampling_params
        assert params is not None
        if decision.marks:
            stamp.put(params, self._marked(request, decision.key, continued))
            # The nonce now decides every token. A seed left in place would only cost vLLM its fast
            # sampler, and crash runner V1 on a CPU when the prompt is prefilled in chunks.
            params.seed = None
            params.__dict__.pop("sampling_type", None)  # cached from the seed
        elif asks_for_a_view(params):
            stamp.put(params, stamp.Background())
            params.detokenize = False  # decoding every favourite would stall the API process
        else:
            stamp.put(params, stamp.Unmarked())
        if not decision.is_traffic:
            return
        self.observer.admitted(decision)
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
