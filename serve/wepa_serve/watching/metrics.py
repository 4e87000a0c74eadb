"""Prometheus metrics of marking. They are merged as those of the detection service are."""

from collections.abc import Iterable

from prometheus_client import Counter, Gauge

from wepa_vllm.internal.serving import REASONS


class SelfTestMetrics:
    def __init__(self, lengths: Iterable[str]) -> None:
        self.tests = Counter(
            "wepa:self_tests", "The server's own answers that it tested.", ["length", "result"]
        )
        for length in lengths:
            for result in ("found_alone", "found_with_model", "missed"):
                self.tests.labels(length, result)
        self.round_trips = Counter(
            "wepa:self_test_round_trips", "Whether their text gave the generated ids.", ["result"]
        )
        for result in ("same", "different"):
            self.round_trips.labels(result)
        self.dropped = Counter("wepa:self_tests_dropped", "Samples that it had no time to test.")


class RequestMetrics:
    def __init__(self, statuses: Iterable[str], by_key: bool) -> None:
        self._all = Counter("wepa:requests", "Generation requests, by their marking.", ["status"])
        for status in statuses:
            self._all.labels(status)
        self._by_key = None
        if by_key:
            labels = ["key_id", "status"]
            self._by_key = Counter("wepa:key_requests", "The same, by their key.", labels)

    def count(self, status: str, key_id: str) -> None:
        self._all.labels(status).inc()
        if self._by_key:
            self._by_key.labels(key_id, status).inc()


class WorkerKeyMetrics:
    def __init__(self) -> None:
        self.waiting = Gauge(
            "wepa:keys_waiting",
            "New keys that some worker does not have yet. Requests under them are refused.",
            multiprocess_mode="livemax",
        )
        self.restart_needed = Gauge(
            "wepa:restart_needed",
            "1 if the key file has a key that this server can use only after a restart.",
            multiprocess_mode="livemax",
        )


class CanaryMetrics:
    def __init__(self) -> None:
        self._runs = Counter("wepa:canary_runs", "Canary runs.", ["result"])
        for result in ("detected", "missed", "error", *REASONS):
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
        for reason in REASONS:
            self._deferred.labels(reason).set(result == reason)
