"""Getting the answers that a journal lacks, and trying again where a request fails."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from wepa_serve.auditing.answers import VARIETY_QUESTION, Request, Server
from wepa_serve.auditing.journal import Journal
from wepa_serve.auditing.progress import progress
from wepa_vllm.internal import KeyEntry

_TRIES = 3  # rounds over the requests that failed
_PAUSE_SECONDS = 6  # between them: longer than a connection rests

Answer = dict[str, Any]  # from `Server.answer`


@dataclass
class Asker:
    server: Server
    unmarked_server: Server  # may be the same
    journal: Journal
    at_once: int
    failures: Counter[str] = field(default_factory=Counter)  # of this run, that no try mended

    def answered(self, requests: Sequence[Request]) -> dict[int, Answer]:
        """The answers that have come, by their places among the requests."""
        answers = (self.journal.get(each.name) for each in requests)
        return {place: answer for place, answer in enumerate(answers) if answer}

    def _ask(self, requests: Sequence[Request], bar: "tqdm[Any] | None" = None) -> list[Answer]:
        """Ask for those answers that the journal lacks, and give the failures."""
        failed = []
        for server, is_marked in ((self.server, True), (self.unmarked_server, False)):
            some = [each for each in requests if bool(each.key) == is_marked]
            failed += self._ask_one(server, some, bar)
        return failed

    def _ask_one(
        self, server: Server, requests: Sequence[Request], bar: "tqdm[Any] | None"
    ) -> list[Answer]:
        turns = asyncio.Semaphore(self.at_once)

        async def in_turn(request: Request) -> Answer:
            async with turns:
                return await server.answer(request)

        loop = server.connection.loop
        waiting = [each for each in requests if self.journal.get(each.name) is None]
        futures = {asyncio.run_coroutine_threadsafe(in_turn(each), loop): each for each in waiting}
        failed = []
        for future in as_completed(futures):
            if "failure" in (answer := future.result()):
                failed.append(answer)
                continue
            self.journal.put(futures[future].name, answer)
            if bar is not None:
                bar.update()
        return failed

    def refusal(self, key: KeyEntry | None) -> str | None:
        """Why the server takes no request under this key, or none that opts out."""
        probe = Request(f"probe {key and key.id}", VARIETY_QUESTION, key, 1)
        return next((each["failure"] for each in self._ask([probe]) if "is_refusal" in each), None)

    def collect(self, requests: Sequence[Request], doing: str) -> None:
        with progress(len(requests), doing) as bar:
            bar.update(len(self.answered(requests)))
            failed = self._ask(requests, bar)
            for _ in range(_TRIES - 1):
                if any("is_refusal" not in each for each in failed):
                    time.sleep(_PAUSE_SECONDS)
                    failed = self._ask(requests, bar)
        self.failures.update(each["failure"] for each in failed)
