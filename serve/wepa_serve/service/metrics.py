"""Prometheus metrics of detection. Every label has a small fixed set of values, or names a key.

Each API process makes its own. Under `--api-server-count`, prometheus-client merges them as each
gauge's `multiprocess_mode` says.
"""

import hashlib
import os
from collections.abc import Sequence

from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge, Histogram

from wepa_serve.service.protocol import REASONS
from wepa_vllm.internal import METHODS
from wepa_vllm.internal.keys import KeyEntry

VERDICTS = {True: "watermarked", False: "not_watermarked"}
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)


class DetectionMetrics:
    def __init__(self, registry: CollectorRegistry = REGISTRY) -> None:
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


def withdraw(gauge: Gauge, labels: Sequence[str], blank: float) -> None:
    """End a series. Under several API processes that is impossible, so it stays at `blank`."""
    gauge.labels(*labels).set(blank)
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        gauge.remove(*labels)


def _number_of(keys: Sequence[KeyEntry]) -> int:
    """A hash of the active key, and of each key's id, name and status. A float holds it exactly."""
    entries = sorted((key.id, key.name, bool(key.revoked), bool(key.retired)) for key in keys)
    return int.from_bytes(hashlib.sha256(ascii([keys[0].id, entries]).encode()).digest()[:6])


class KeyFileMetrics:
    """Of a process that follows its key files."""

    def __init__(self, backend: str, registry: CollectorRegistry = REGISTRY) -> None:
        self._backend = backend
        self._shown: str | None = None
        self._info = Gauge(
            "wepa:info",
            "1; the labels give the active key and the kernels in use.",
            ["key_id", "backend"],
            registry=registry,
            multiprocess_mode="livemax",
        )
        self._key_set = Gauge(
            "wepa:key_set",
            "A number that is the same wherever the same keys are loaded.",
            registry=registry,
            multiprocess_mode="liveall",
        )
        self.failing = Gauge(
            "wepa:key_file_error",
            "1 while a key file cannot be read, and the keys from before are in use.",
            registry=registry,
            multiprocess_mode="livemax",
        )

    def show(self, keys: Sequence[KeyEntry], active: KeyEntry) -> None:
        self._key_set.set(_number_of(keys))
        self._info.labels(active.id, self._backend).set(1)
        if self._shown and self._shown != active.id:
            withdraw(self._info, [self._shown, self._backend], 0)
        self._shown = active.id
