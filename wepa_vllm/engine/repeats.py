"""Which prompts this process has answered lately, so that a repeat can take another lane."""

import hashlib
import secrets
import threading
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
from vllm.v1.engine import EngineCoreRequest

_MOST_PROMPTS = 2**17  # about 20 MiB


class Repeats:
    """Holds keyed digests and no text. The least recently asked prompt is forgotten first."""

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(16)
        self._answers = OrderedDict[bytes, int]()
        self._lock = threading.Lock()  # vLLM may process inputs on several threads

    def _digest(self, request: EngineCoreRequest, key_id: str, tokens: Sequence[int]) -> bytes:
        """With the cache's salt, so that one tenant's lane tells nothing of another's prompts."""
        digest = hashlib.blake2b(key=self._secret, digest_size=12)
        adapter = request.lora_request and request.lora_request.lora_name
        media = [feature.identifier for feature in request.mm_features or ()]
        digest.update(ascii([key_id, request.cache_salt, adapter, media]).encode())
        digest.update(np.array(tokens, "<i8").tobytes())
        if request.prompt_embeds is not None:
            digest.update(request.prompt_embeds.detach().float().cpu().numpy().tobytes())
        return digest.digest()

    def count(self, request: EngineCoreRequest, key_id: str, samples: int) -> int:
        """How many answers the request's prompt has had, before these samples."""
        digest = self._digest(request, key_id, request.prompt_token_ids or [])
        with self._lock:
            earlier = self._answers.pop(digest, 0)
            self._answers[digest] = (earlier + samples) % 2**30
            if len(self._answers) > _MOST_PROMPTS:
                self._answers.popitem(last=False)
        return earlier

    def before_last(self, request: EngineCoreRequest, key_id: str, continued: int) -> int:
        """How many answers came before the one that the prompt's last tokens continue.

        That is taken to be the last answer to the prompt without them.
        """
        digest = self._digest(request, key_id, (request.prompt_token_ids or [])[:-continued])
        return max(0, self._answers.get(digest, 0) - 1)
