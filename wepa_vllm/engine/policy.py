"""Whether a request is marked, and with which key. A decision changes nothing."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from vllm.exceptions import VLLMValidationError
from vllm.sampling_params import SamplingParams

from wepa_vllm.detection.models.protocol import VIEW_ARGUMENT
from wepa_vllm.engine import cold
from wepa_vllm.engine.cold import Floor, is_greedy
from wepa_vllm.engine.served_keys import ServedKeys
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.keyring import UnusableKey

# Begins the ids of the server's own requests, which are no traffic. Clients cannot guess it.
INTERNAL = f"wepa-{secrets.token_hex(8)}-"
# These begin the ids of vLLM's requests for /v1/decisions, and for speech. A transcript must follow
# its recording, so no floor applies to it.
_DECISION = "decision-"
_SPEECH = "transcribe-", "translate-", "rt-"

# The values of the header that chooses a key, or None for a request that we saw no headers of
HeaderValues = Sequence[str] | None


class Status(StrEnum):
    MARKED = "marked"
    OPTED_OUT = "opted_out"
    GREEDY = "greedy"


@dataclass(frozen=True)
class Decision:
    status: Status
    key: KeyEntry
    is_traffic: bool  # and not our own request, or a step that vLLM takes for one of another kind
    marks: bool = False  # also for some that count as greedy, since a rare choice may remain
    changes: Mapping[str, float] = field(default_factory=dict)  # that a floor makes to its settings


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
    if request_id.startswith(INTERNAL):
        return False
    is_decision = request_id.startswith(_DECISION) and is_greedy(params) and params.max_tokens == 1
    return not (
        is_decision or _only_scores(params) or _is_beam_step(params) or asks_for_a_view(params)
    )


def refusal(problem: str, parameter: str = "vllm_xargs") -> Exception:
    """An error that vLLM answers with a 400."""
    return VLLMValidationError(problem, parameter=parameter)


@dataclass(frozen=True)
class Policy:
    keys: ServedKeys
    enforce: bool
    floor: Floor | None
    key_header: str | None  # if there is one, nothing else chooses a key
    requires_key: bool
    no_views: str | None  # why this engine must not be asked for one
    proven: bool  # an untested vLLM takes no requests until a canary has passed

    def _named(self, source: str, wanted: object) -> KeyEntry:
        try:
            return self.keys.named(wanted)
        except UnusableKey as error:
            raise refusal(f"{source} names {error}") from None

    def _key(self, args: Mapping[str, object], header: HeaderValues, is_traffic: bool) -> KeyEntry:
        source = f"the header {self.key_header}" if self.key_header else "`wepa_key`"
        if self.key_header and is_traffic:
            if "wepa_key" in args:
                raise refusal(f"on this server only {source} chooses a key; leave out `wepa_key`")
            if header is None:
                raise refusal(f"a key is chosen by {source}, which only `wepa serve` can read")
            if len(header) > 1:
                raise refusal(f"{source} was sent more than once")
            if header:
                return self._named(source, header[0])
        elif "wepa_key" in args:
            return self._named("`wepa_key`", args["wepa_key"])
        if not is_traffic:
            return self.keys.active
        if self.requires_key:
            raise refusal(f"this server needs a key for each request; name one in {source}")
        return self._named("the key file's `active`", self.keys.active.id)

    def _allow_opting_out(self) -> None:
        if self.enforce:
            raise refusal(
                "this server enforces its watermark: `wepa: false`, `watermarking: false`, "
                "beam search and trace replay are refused"
            )

    def _warming(self, params: SamplingParams, request_id: str) -> dict[str, float]:
        if self.floor is None or request_id.startswith(_SPEECH):
            return {}
        changes = self.floor.changes(params)
        if changes and self.floor.refuses:
            raise refusal(self.floor.refusal(), next(iter(changes)))
        return changes

    def decide(self, params: SamplingParams, request_id: str, header: HeaderValues) -> Decision:
        """The decision on a request, or a validation error."""
        is_ours = request_id.startswith(INTERNAL)
        if self.no_views and asks_for_a_view(params):
            raise refusal(self.no_views)
        if not self.proven and not is_ours:
            raise refusal("on an untested vLLM, WEPA needs its canary: use `wepa serve` or LLM()")
        args = params.extra_args or {}
        if any(str(name).startswith("wepa_") and name != "wepa_key" for name in args):
            raise refusal("unknown watermark argument; there are only `wepa` and `wepa_key`")
        wanted = args.get("wepa", True)
        if not isinstance(wanted, int) or wanted not in (0, 1):
            raise refusal("`wepa` must be true or false")
        is_traffic = _is_traffic(params, request_id)
        # A client could send the same as vLLM's scoring does, so that is marked, not let through.
        declines = params.watermarking is False and not (self.enforce and _only_scores(params))
        is_replayed = params.trace_decode_token_ids is not None  # vLLM overwrites what we draw
        opts_out = not wanted or declines or is_replayed
        # For the same reason, it gets a key only as traffic does.
        draws_for_a_client = not (is_ours or opts_out or is_greedy(params))
        key = self._key(args, header, is_traffic or draws_for_a_client)
        if opts_out:
            self._allow_opting_out()
            return Decision(Status.OPTED_OUT, key, is_traffic)
        changes = self._warming(params, request_id) if is_traffic else {}
        served = cold.changed(params, changes)
        status = Status.GREEDY if cold.leaves_no_choice(served) else Status.MARKED
        return Decision(status, key, is_traffic, not is_greedy(served), changes)

    def decide_on_beam_search(self, header: HeaderValues) -> Decision:
        self._allow_opting_out()
        return Decision(Status.OPTED_OUT, self._key({}, header, is_traffic=True), is_traffic=True)
