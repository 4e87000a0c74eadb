"""What the server does when admission tells it of a request: headers, counts and self-tests."""

from wepa_serve.service.settings import ServiceSettings
from wepa_serve.watching import headers
from wepa_serve.watching.canary import Canary
from wepa_serve.watching.metrics import RequestMetrics
from wepa_vllm.internal.engine import AnswerSampler, Decision, Observer, Status


class ServerObserver(Observer):
    def __init__(
        self, settings: ServiceSettings, canary: Canary, sampler: AnswerSampler | None
    ) -> None:
        self.sampler = sampler
        self._canary = canary
        self._requests = RequestMetrics(Status, settings.counts_by_key)

    def decided(self, decision: Decision) -> None:
        headers.note(decision)

    def admitted(self, decision: Decision) -> None:
        self._requests.count(decision.status, decision.key.id)

    def woke(self) -> None:
        self._canary.run_soon()
