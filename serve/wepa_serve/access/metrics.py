"""Prometheus metrics of verifiers."""

from prometheus_client import CollectorRegistry, Counter, Gauge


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
