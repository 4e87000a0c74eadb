"""Prometheus metrics. Every label has a small fixed set of values, or names a key or a verifier.

Each API process makes its own. Under `--api-server-count`, prometheus-client merges them as each
gauge's `multiprocess_mode` says.
"""

from collections.abc import Iterable, Sequence

from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge, Histogram

from wepa_serve.protocol import REASONS
from wepa_vllm.detection.common.options import METHODS
from wepa_vllm.engine import canary
from wepa_vllm.keyfile import KeyEntry

VERDICTS = {True: "watermarked", False: "not_watermarked"}
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)


class DetectionMetrics:
    def __init__(self, registry: CollectorRegistry = REGISTRY) -> None:
        self.info = Gauge(
            "wepa:info",
            "Always 1; the labels give the active key and the kernels in use.",
            ["key_id", "backend"],
            registry=registry,
            multiprocess_mode="livemax",
        )
        self.detections = Counter(
            "wepa:detections", "Texts tested.", ["method", "verdict"], registry=registry
        )
        self.tokens = Counter(
            "wepa:detection_tokens", "Tokens in the texts tested.", ["method"], registry=registry
        )
        self.latency = Histogram(
            "wepa:detection_latency_seconds",
            "Time to answer a detection call, its wait included.",
            ["method"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.queue_depth = Gauge(
            "wepa:detection_queue_depth",
            "Detection calls waiting or running.",
            registry=registry,
            multiprocess_mode="livesum",
        )
        self.refusals = Counter(
            "wepa:detection_refusals", "Detection calls refused.", ["reason"], registry=registry
        )
        self.model_fallbacks = Counter(
            "wepa:detection_model_fallbacks",
            "Texts tested by the text alone, because the model was down, slow or refused.",
            registry=registry,
        )
        # A series that appears only with its first event hides that event from rate().
        for method in METHODS:
            self.tokens.labels(method)
            self.latency.labels(method)
            for verdict in VERDICTS.values():
                self.detections.labels(method, verdict)
        for reason in REASONS:
            self.refusals.labels(reason)


class KeyFileMetrics:
    """Of a detector that follows its key files."""

    def __init__(self, registry: CollectorRegistry, info: Gauge, backend: str) -> None:
        self._info = info
        self._backend = backend
        self._shown: str | None = None
        self._failing = Gauge(
            "wepa:key_file_error",
            "1 while a key file cannot be read, and the keys from before are in use.",
            registry=registry,
        )

    def show(self, keys: Sequence[KeyEntry], failing: bool) -> None:
        self._failing.set(failing)
        self._info.labels(keys[0].id, self._backend).set(1)
        if self._shown not in (None, keys[0].id):
            self._info.remove(self._shown, self._backend)
        self._shown = keys[0].id


class VerifierMetrics:
    """Of a detector with an access file. The label is a name from that file."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, text: str) -> Counter:
            return Counter(f"wepa:verifier_{name}", text, ["verifier"], registry=registry)

        self.calls = counter("calls", "Detection calls answered.")
        self.texts = counter("texts", "Texts in those calls.")
        self.tokens = counter("tokens", "Tokens in those texts.")
        self.refusals = counter("refusals", "Calls refused for the verifier's own limits.")
        self.file_error = Gauge(
            "wepa:access_file_error",
            "1 while the access file cannot be read, and the verifiers from before have access.",
            registry=registry,
        )


class SelfTestMetrics:
    def __init__(self, lengths: Iterable[str]) -> None:
        self.tests = Counter(
            "wepa:self_tests", "The server's own answers that it tested.", ["length", "result"]
        )
        for length in lengths:
            for result in ("found_alone", "found_with_model", "missed"):
                self.tests.labels(length, result)
        self.dropped = Counter("wepa:self_tests_dropped", "Samples that it had no time to test.")


def request_counter(statuses: Iterable[str]) -> Counter:
    counter = Counter("wepa:requests", "Generation requests, by their marking.", ["status"])
    for status in statuses:
        counter.labels(status)
    return counter


class CanaryMetrics:
    def __init__(self) -> None:
        self._runs = Counter("wepa:canary_runs", "Canary runs.", ["result"])
        for result in ("detected", "missed", "error", *canary.REASONS):
            self._runs.labels(result)
        self._deferred = Gauge(
            "wepa:canary_deferred",
            "1 if the engine did not take an API process's last canary, for this reason.",
            ["reason"],
            multiprocess_mode="livemax",
        )
        self.success = Gauge(
            "wepa:canary_success",
            "1 if the last canary text of every API process carried the mark.",
            ["key_id"],
            multiprocess_mode="livemin",
        )
        self.last_success = Gauge(
            "wepa:canary_last_success_timestamp_seconds",
            "When a canary text last carried the mark.",
            ["key_id"],
            multiprocess_mode="livemax",
        )

    def count(self, result: str) -> None:
        self._runs.labels(result).inc()
        for reason in canary.REASONS:
            self._deferred.labels(reason).set(result == reason)
