"""A user's own logits processor: it bans odd tokens once a request asks for that."""

import contextlib

from vllm.v1.worker.gpu.sample.logits_processor import LogitsProcessor

BASES = [LogitsProcessor]
with contextlib.suppress(ImportError):
    from vllm.v1.sample.logits_processor import LogitsProcessor as LogitsProcessorV1

    BASES.append(LogitsProcessorV1)


class BanOdd(*BASES):
    active = False

    def __init__(self, *args):
        pass

    def add_request(self, slot, params):
        self.active = "ban_odd" in (params.extra_args or {})
        return True

    def update_state(self, update):
        for slot, params, *_ in update.added if update else ():
            self.add_request(slot, params)

    def is_argmax_invariant(self):
        return True

    def apply(self, logits, ctx=None):
        if self.active:
            logits[:, 1::2] = -float("inf")
        return logits
