"""Getting the answers that a journal lacks, and trying again where a request fails."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from wepa_serve.auditing.answers import VARIETY_QUESTION, Request, Server
from wepa_serve.auditing.journal import Journal
from wepa_serve.auditing.progress import progress
from wepa_serve.auditing.routes import Answer
from wepa_serve.auditing.unused import Unused
from wepa_vllm.internal.keys import KeyEntry

_TRIES = 3  # rounds over the requests that failed
_PAUSE_SECONDS = 6  # between them: longer than a connection rests

Failed = list[tuple[Request, Answer]]


@dataclass
class Asker:
    server: Server
    unmarked_server: Server  # may be the same
    journal: Journal
    at_once: int
    unused: Unused
    warn: Callable[[str], None]  # for what the operator may read, and the record must not hold
    failures: Counter[str] = field(default_factory=Counter)  # of this run, that no try mended

    def answered(self, requests: Sequence[Request]) -> dict[int, Answer]:
        """The answers that have come, by their places among the requests."""
        answers = (self.journal.get(each.name) for each in requests)
        return {place: answer for place, answer in enumerate(answers) if answer}

    def note_failure(self, request: Request, reason: str) -> None:
        self.failures[reason] += 1
        self.unused.add(request.question.source, reason)

    def _ask(self, requests: Sequence[Request], bar: "tqdm[Any] | None" = None) -> Failed:
        """Ask for those answers that the journal lacks, and give the failures."""
        failed = []
        for server, is_marked in ((self.server, True), (self.unmarked_server, False)):
            some = [each for each in requests if bool(each.key) == is_marked]
            failed += self._ask_one(server, some, bar)
        return failed

    def _ask_one(
        self, server: Server, requests: Sequence[Request], bar: "tqdm[Any] | None"
    ) -> Failed:
        turns = asyncio.Semaphore(self.at_once)

        async def in_turn(request: Request) -> Answer:
            async with turns:
                return await server.answer(request)

        loop = server.connection.loop
        waiting = [each for each in requests if self.journal.get(each.name) is None]
        futures = {asyncio.run_coroutine_threadsafe(in_turn(each), loop): each for each in waiting}
        for future in as_completed(futures):
            if "failure" in (answer := future.result()):
                continue
            self.journal.put(futures[future].name, answer)
            if bar is not None:
                bar.update()
        outcomes = ((request, future.result()) for future, request in futures.items())
        return [(request, answer) for request, answer in outcomes if "failure" in answer]

    def refusal(self, key: KeyEntry | None) -> str | None:
        """Why the server takes no request under this key, or none that opts out."""
        probe = Request(f"probe {key and key.id}", VARIETY_QUESTION, key, 1)
        for _, answer in self._ask([probe]):
            if "explanation" in answer:
                return f"{answer['failure']}: {answer['explanation']}"
        return None

    def collect(self, requests: Sequence[Request], doing: str) -> None:
        with progress(len(requests), doing) as bar:
            bar.update(len(self.answered(requests)))
            failed = self._ask(requests, bar)
            for _ in range(_TRIES - 1):
                if any("explanation" not in answer for _, answer in failed):
                    time.sleep(_PAUSE_SECONDS)
                    failed = self._ask(requests, bar)
        explained = {}
        for request, answer in failed:
            self.note_failure(request, answer["failure"])
            if "explanation" in answer:
                explained[request.question.source] = answer["explanation"]
        for source, explanation in explained.items():
            self.warn(f"{source}: the server refuses it: {explanation}")
