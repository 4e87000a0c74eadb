"""Who may call a detector, how often, and in whose turn."""

import asyncio
import contextlib
import hmac
import logging
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from prometheus_client import CollectorRegistry

from wepa_serve.access import file
from wepa_serve.access.metrics import VerifierMetrics
from wepa_serve.service.protocol import Refusal
from wepa_vllm.internal.keys import KeyEntry

logger = logging.getLogger(f"uvicorn.error.{__name__}")

_RELOAD_SECONDS = 2
_CALLS_AT_ONCE = 8  # of one verifier: one runs, and the others wait


@dataclass
class _Account:
    """What a verifier is using. It outlasts changes to the file."""

    spent: float = 0  # texts, less those that time has paid back
    when: float = field(default_factory=time.monotonic)
    calls: int = 0
    running: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass(frozen=True)
class Caller:
    terms: file.Verifier
    _account: _Account
    _metrics: VerifierMetrics
    # Gives the caller with the terms of this moment, or refuses one who has lost access.
    renewed: Callable[[], "Caller"]

    def _refusal(self, problem: str, wait: float = 1) -> Refusal:
        self._metrics.refusals.labels(self.terms.name).inc()
        logger.info("Verifier %s was told to wait.", self.terms.name)
        return Refusal(429, "rate_limited", problem, wait=math.ceil(wait))

    @contextlib.contextmanager
    def in_queue(self) -> Iterator[None]:
        """A verifier has a queue of its own, in which a call stands from its first byte on."""
        account = self._account
        if account.calls >= _CALLS_AT_ONCE:
            raise self._refusal(f"you have {_CALLS_AT_ONCE} calls under way; wait for them")
        account.calls += 1
        try:
            yield
        finally:
            account.calls -= 1

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator["Caller"]:
        """One call runs at a time, and so takes one thread of the shared ones."""
        async with self._account.running:
            yield self.renewed()

    def keys_among(self, keys: Sequence[KeyEntry]) -> list[KeyEntry]:
        """The keys that this verifier may test, as it may see them."""
        allowed = self.terms.keys
        own = [key for key in keys if allowed is None or key.id in allowed or key.name in allowed]
        return own if self.terms.key_names else [replace(key, name=None) for key in own]

    def charge(self, texts: int) -> None:
        """Count texts against the rate. A large call may overdraw, and the next then waits."""
        account = self._account
        limit = self.terms.texts_per_minute
        if limit is None:
            return
        now = time.monotonic()
        account.spent = max(0, account.spent - (now - account.when) * limit / 60)
        account.when = now
        if (excess := account.spent + 1 - limit) > 0:
            raise self._refusal(f"you may test {limit} texts a minute", excess * 60 / limit)
        account.spent += texts

    def record(self, texts: int, tokens: int) -> None:
        name = self.terms.name
        self._metrics.calls.labels(name).inc()
        self._metrics.texts.labels(name).inc(texts)
        self._metrics.tokens.labels(name).inc(tokens)
        logger.info("Verifier %s tested %d texts of %d tokens.", name, texts, tokens)


class Gate:
    def __init__(self, api_key: str | None, access_file: str | None) -> None:
        self._operators_hash = file.hashed(api_key) if api_key else None
        self._path = access_file
        self._verifiers = [] if access_file is None else file.load(access_file)
        self._accounts: dict[str, _Account] = defaultdict(_Account)
        self.registry = CollectorRegistry()
        self._metrics = VerifierMetrics(self.registry)

    def caller(self, authorization: str) -> Caller | None:
        """The verifier whose token this header holds; None for the operator, who has no limits."""
        if self._operators_hash is None and self._path is None:
            return None
        scheme, _, token = authorization.partition(" ")
        raw = token.encode("latin-1").decode(errors="replace")  # as the header's bytes were sent
        sent = file.hashed(raw) if scheme.lower() == "bearer" else ""
        if self._operators_hash and hmac.compare_digest(sent, self._operators_hash):
            return None
        return self._verifier(sent)

    def _verifier(self, token_sha256: str) -> Caller:
        for verifier in self._verifiers:
            if hmac.compare_digest(token_sha256, verifier.token_sha256):
                if verifier.status == "active":
                    renewed = partial(self._verifier, token_sha256)
                    return Caller(verifier, self._accounts[verifier.name], self._metrics, renewed)
                logger.info("Verifier %s was refused: %s.", verifier.name, verifier.status)
                raise Refusal(401, "invalid_api_key", f"this token is {verifier.status}")
        raise Refusal(401, "invalid_api_key", "send this server's API key as a bearer token")

    async def watch(self) -> None:
        """Follow the access file. While it is damaged, those who had access keep it."""
        problem = None
        while self._path is not None:
            await asyncio.sleep(_RELOAD_SECONDS)
            try:
                self._verifiers = await asyncio.to_thread(file.load, self._path)
                problem = None
            except (OSError, ValueError) as error:
                if problem != (problem := str(error)):
                    logger.error("Keeping the verifiers that were loaded before: %s", problem)
            self._metrics.file_error.set(problem is not None)
