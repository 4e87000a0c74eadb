"""Running an audit, from the first request to the figures."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from wepa_serve.auditing import figures
from wepa_serve.auditing.answers import VARIETY_PROMPT, VARIETY_TOKENS, Request, Server
from wepa_serve.auditing.journal import Journal
from wepa_serve.auditing.trials import Trials
from wepa_serve.measuring import edits
from wepa_serve.measuring.intervals import Figure, share
from wepa_vllm import __version__
from wepa_vllm.internal import KeyEntry, Options, Pipeline, now

_MOST_FOR_VARIETY = 100
_TRIES = 3  # rounds over the requests that failed
_PAUSE_SECONDS = 6  # between them: longer than a connection rests
_LOG_SECONDS = 30


def _progress(total: int, doing: str) -> "tqdm[Any]":
    return tqdm(total=total, desc=doing, mininterval=0.1 if sys.stderr.isatty() else _LOG_SECONDS)


@dataclass
class Audit:
    server: Server
    pipeline: Pipeline
    journal: Journal
    prompts: Sequence[str]
    count: int
    alpha: float
    at_once: int
    failures: Counter[str] = field(default_factory=Counter)  # of this run, that no try mended

    def _requests(self, key: KeyEntry | None) -> list[Request]:
        owner = key.id if key else "unmarked"
        prompts = self.prompts
        return [Request(f"{owner} {n}", prompts[n % len(prompts)], key) for n in range(self.count)]

    def _for_variety(self, key: KeyEntry | None) -> list[Request]:
        some = self._requests(key)[:_MOST_FOR_VARIETY]
        return [
            Request(f"variety {each.name}", VARIETY_PROMPT, key, VARIETY_TOKENS) for each in some
        ]

    def _answered(self, requests: list[Request]) -> list[tuple[Request, dict[str, Any]]]:
        return [(each, answer) for each in requests if (answer := self.journal.get(each.name))]

    def _ask(self, requests: list[Request], bar: "tqdm[Any] | None" = None) -> list[dict[str, Any]]:
        """Ask for those answers that the journal lacks, and give the failures."""
        turns = asyncio.Semaphore(self.at_once)

        async def in_turn(request: Request) -> dict[str, Any]:
            async with turns:
                return await self.server.answer(request)

        loop = self.server.connection.loop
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

    def _refusal(self, key: KeyEntry | None) -> str | None:
        """Why the server takes no request under this key, or none that opts out."""
        probe = Request(f"probe {key and key.id}", VARIETY_PROMPT, key, 1)
        return next((each["failure"] for each in self._ask([probe]) if "is_refusal" in each), None)

    def _collect(self, keys: Sequence[KeyEntry | None]) -> None:
        requests = [each for key in keys for each in self._requests(key) + self._for_variety(key)]
        with _progress(len(requests), "Asking") as bar:
            bar.update(len(self._answered(requests)))
            failed = self._ask(requests, bar)
            for _ in range(_TRIES - 1):
                if any("is_refusal" not in each for each in failed):
                    time.sleep(_PAUSE_SECONDS)
                    failed = self._ask(requests, bar)
        self.failures.update(each["failure"] for each in failed)

    def _tested(self, key: KeyEntry, request: Request, text: str, seed: int) -> dict[str, Any]:
        """An answer's trials under a key.

        On resuming, those that lacked the model are run again, as are those of another release.
        """
        name = f"trials of {request.name} under {key.id} by {__version__}"
        result: dict[str, Any] | None = self.journal.get(name)
        if result is None:
            trials = Trials(self.pipeline, Options(alpha=self.alpha, keys=[key.id]))
            if request.key:
                pool = [
                    " " + word.strip() for each in self.prompts[:1000] for word in edits.words(each)
                ]
                result = trials.all_of(text, request.prompt, pool, seed)
            else:
                result = dict(trials.found(text))
            if trials.problem:
                self.failures[trials.problem] += 1
            else:
                self.journal.put(name, result)
        return result

    def _variety(self, key: KeyEntry | None) -> dict[str, int] | None:
        return figures.variety([each["text"] for _, each in self._answered(self._for_variety(key))])

    def _tokenize_back(self, answers: list[dict[str, Any]]) -> Figure | None:
        """The share of answers whose text gives the generated ids, where those are known."""
        tokenizer = self.pipeline.tokenizer
        assert tokenizer is not None
        known = [each for each in answers if each["text"] and each.get("token_ids")]
        hits = [tokenizer.gives_back(each["text"], each["token_ids"]) for each in known]
        return share(hits) if hits else None

    def _of_key(self, key: KeyEntry) -> dict[str, Any]:
        own = self._answered(self._requests(key))
        if not own:
            raise ValueError(f"no answer came: {next(iter(self.failures))}; run it again to resume")
        answers = own + self._answered(self._requests(None))
        results = []
        with _progress(len(answers), f"Testing under {key.id}") as bar:
            for seed, (request, answer) in enumerate(answers):
                results.append(self._tested(key, request, answer["text"], seed))
                bar.update()
        shape = key.automaton.shape
        unmarked = results[len(own) :]
        return {
            "id": key.id,
            "name": key.name,
            "kind": shape.kind,
            "parameters": ", ".join(f"{n} {v}" for n, v in vars(shape).items() if v is not None),
            **figures.of_key(results[: len(own)], [answer["status"] for _, answer in own]),
            "variety": self._variety(key),
            "tokenize_back": self._tokenize_back([answer for _, answer in own]),
            "matches_on_unmarked": figures.shares(unmarked) if unmarked else None,
        }

    def run(self, keys: Sequence[KeyEntry]) -> dict[str, Any]:
        if self.journal.get("began") is None:
            self.journal.put("began", now())
        for key in keys:
            if refusal := self._refusal(key):
                raise ValueError(f"under key {key.id}, {refusal}")
        is_enforced = self._refusal(None) is not None
        self._collect(keys if is_enforced else [*keys, None])
        measured = list(map(self._of_key, keys))
        unmarked: dict[str, Any] = {"refused": "none: the server refuses to opt out of the mark"}
        if not is_enforced:
            count = len(self._answered(self._requests(None)))
            unmarked = {"answers": count, "variety": self._variety(None)}
        times = {"began": self.journal.get("began"), "date": now()}
        return times | {"keys": measured, "unmarked": unmarked, "failures": dict(self.failures)}
