"""Taking a changed key file into a running vLLM server."""

import asyncio
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from wepa_serve.service.answering import DetectionService
from wepa_serve.service.metrics import KeyFileMetrics
from wepa_serve.watching.canary import Canary
from wepa_serve.watching.metrics import WorkerKeyMetrics
from wepa_vllm.internal.keys import KeyEntry
from wepa_vllm.internal.serving import ServedKeys

if TYPE_CHECKING:
    from wepa_vllm.internal.engine import ServedModel

logger = logging.getLogger(f"vllm.{__name__}")

_WORKER_SECONDS = 10


class KeyFollower:
    """The workers get a new key first. Only then is a request admitted under it."""

    def __init__(
        self, model: "ServedModel", service: DetectionService, canary: Canary, shown: KeyFileMetrics
    ) -> None:
        self._model = model
        self._service = service
        self._canary = canary
        self._shown = shown
        self._metrics = WorkerKeyMetrics()
        self._loaded: set[str] = set()  # a worker never drops a key, so running requests finish
        self._needing_restart: set[str] = set()

    async def _load(self, ids: set[str], seconds: float | None) -> None:
        try:
            async with asyncio.timeout(seconds):
                lacking = await self._model.load_keys(sorted(ids))
        except Exception as error:  # a revocation must take effect all the same
            logger.warning("WEPA's workers gave no answer on new keys: %s", type(error).__name__)
            return
        self._loaded |= ids - lacking.waiting - lacking.needing_restart
        self._needing_restart |= lacking.needing_restart
        if lacking.needing_restart:
            logger.error(
                "WEPA needs a restart to mark with %s: this server started without a context key.",
                ", ".join(sorted(lacking.needing_restart)),
            )

    async def adopt(
        self, keys: Sequence[KeyEntry], seconds: float | None = _WORKER_SECONDS
    ) -> bool:
        """Serve these keys, as far as the workers have them. True if none is still waited for."""
        wanted = {key.id for key in keys if key.is_in_use}
        if new := wanted - self._loaded - self._needing_restart:
            await self._load(new, seconds)
        waiting = wanted - self._loaded - self._needing_restart
        before = self._model.keys
        served = ServedKeys(keys, waiting, wanted & self._needing_restart, before.active)
        self._service.use_keys(keys)
        self._model.admission.use_keys(served)

        self._shown.show(keys, served.active)
        self._metrics.waiting.set(len(waiting))
        self._metrics.restart_needed.set(bool(served.needing_restart))
        if waiting - before.waiting:
            logger.warning(
                "WEPA refuses requests under %d new keys until each worker's key file has them.",
                len(waiting),
            )
        if served.active.id != before.active.id:
            logger.info("WEPA marks output with key %s from now on.", served.active.id)
            self._canary.follow(served.active)
        return not waiting
