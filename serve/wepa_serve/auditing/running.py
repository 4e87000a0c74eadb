"""Running an audit, from the first request to the figures."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from wepa_serve.auditing import comparison, enforcement, figures, texts
from wepa_serve.auditing.answers import VARIETY_QUESTION, VARIETY_TOKENS, Request
from wepa_serve.auditing.asking import Asker
from wepa_serve.auditing.progress import progress
from wepa_serve.auditing.questions import GROUPS, Question
from wepa_serve.auditing.routes import Answer
from wepa_serve.auditing.trials import Trials
from wepa_serve.measuring import by_prompt, edits
from wepa_serve.measuring.intervals import Figure
from wepa_vllm import __version__
from wepa_vllm.internal import Options, Pipeline
from wepa_vllm.internal.keys import KeyEntry, keyfile
from wepa_vllm.internal.text import TextTokenizer

_MOST_FOR_VARIETY = 100
_PROMPTS_FOR_WORDS = 1000
_CUT_OFF = "its reply reached the limit on tokens before any text began"


@dataclass(frozen=True)
class _Tested:
    question: Question
    answer: Answer
    trials: dict[str, Any] | None  # None if there was no text to test

    @property
    def kind(self) -> str:
        return texts.of(self.question, self.answer).kind


def _results(tested: Iterable[_Tested]) -> list[figures.Result]:
    return [figures.Result(each.question.identity, each.trials) for each in tested if each.trials]


def _was_cut_off(answer: Answer) -> bool:
    return answer.get("finish_reason") == "length"


@dataclass
class Audit:
    asker: Asker
    pipeline: Pipeline  # with all the keys that a detection tests
    tokenizer: TextTokenizer
    questions: Sequence[Question]
    count: int
    alpha: float

    @cached_property
    def _words(self) -> list[str]:
        some = self.questions[:_PROMPTS_FOR_WORDS]
        words = [" " + word.strip() for each in some for word in edits.words(each.text)]
        return words or [" the"]  # requests may hold nothing but pictures

    def _requests(self, key: KeyEntry | None) -> list[Request]:
        owner = key.id if key else "unmarked"
        some = self.questions
        numbers = range(self.count)
        return [Request(f"{owner} {n}", some[n % len(some)], key, number=n) for n in numbers]

    def _for_variety(self, key: KeyEntry | None) -> list[Request]:
        """A model that reasons first needs all its tokens to get as far as an answer."""
        some = self._requests(key)
        reasons = any(each.get("reasoned") for each in self.asker.answered(some).values())
        limit = None if reasons else VARIETY_TOKENS
        names = (f"variety {each.name}" for each in some[:_MOST_FOR_VARIETY])
        return [Request(name, VARIETY_QUESTION, key, limit) for name in names]

    def _variety(self, key: KeyEntry | None) -> dict[str, int] | None:
        answers = self.asker.answered(self._for_variety(key)).values()
        ids = (self.tokenizer.ids(each["text"]) for each in answers if each["text"].strip())
        return figures.variety([str(each[:VARIETY_TOKENS]) for each in ids])

    def _trials(self, request: Request, answer: Answer) -> dict[str, Any]:
        """On resuming, trials run again if they lacked the model, or had other keys or code."""
        key_ids = [key.id for key in self.pipeline.keys]
        digest = hashlib.sha256(" ".join(sorted(key_ids)).encode()).hexdigest()[:12]
        name = f"trials of {request.name} among {digest} by {__version__}"
        result: dict[str, Any] | None = self.asker.journal.get(name)
        if result is not None:
            return result
        trials = Trials(self.pipeline, Options(alpha=self.alpha, keys=key_ids))
        its_texts = texts.of(request.question, answer)
        if request.key:
            result = trials.all_of(its_texts, request.key, self._words, request.number)
        else:
            result = {**trials.found(its_texts.met, None)}
        # The generated ids, unless they hold reasoning too: a text may tokenize in another way.
        as_drawn = None if answer.get("reasoned") else answer.get("token_ids")
        result["entropy"] = trials.entropy(as_drawn or its_texts.received, request.question.prompt)
        if trials.problem:
            self.asker.note_failure(request, trials.problem)
        else:
            self.asker.journal.put(name, result)
        return result

    def _test(self, key: KeyEntry | None) -> dict[int, _Tested]:
        """The answers under a key, or the unmarked ones, by their numbers."""
        requests = self._requests(key)
        answers = self.asker.answered(requests)
        tested = {}
        with progress(len(answers), f"Testing {key.id if key else 'unmarked answers'}") as bar:
            for number, answer in answers.items():
                request = requests[number]
                question = request.question
                has_text = texts.of(question, answer).met.strip()
                trials = self._trials(request, answer) if has_text else None
                tested[number] = _Tested(question, answer, trials)
                if key and question.is_logged and not trials and _was_cut_off(answer):
                    self.asker.unused.add(question.source, _CUT_OFF)
                bar.update()
        return tested

    def _tokenize_back(self, tested: list[_Tested]) -> Figure | None:
        """The share of answers whose text gives the generated ids, where those are known.

        vLLM writes a tool call's arguments anew, so those are left out.
        """
        gives_back = self.tokenizer.gives_back
        hits = [
            (each.question.identity, gives_back(each.answer["text"], each.answer["token_ids"]))
            for each in tested
            if each.answer.get("token_ids") and not each.answer.get("calls")
        ]
        return by_prompt.share(hits) if hits else None

    def _signs(self, tested: _Tested) -> comparison.Signs:
        entropy = tested.trials["entropy"] if tested.trials else None
        limit = self.asker.server.sampling.get("max_tokens", math.inf)
        return comparison.signs(tested.question, tested.answer, entropy, self.tokenizer, limit)

    def _of_key(self, key: KeyEntry, unmarked: dict[int, _Tested]) -> dict[str, Any]:
        own = self._test(key)
        if not own:
            failure = next(iter(self.asker.failures))
            raise ValueError(f"no answer came: {failure}; run it again to resume")
        shown = [each for each in own.values() if each.trials]
        results = _results(shown)
        if not results:
            raise ValueError(
                "no reply had any text, as when a model is cut off while it reasons; raise "
                "--max-tokens, and choose a new folder"
            )
        shape = key.automaton.shape
        of_unmarked = _results(unmarked.values())
        pairs = [
            (own[n].question.identity, self._signs(own[n]), self._signs(unmarked[n]))
            for n in own
            if n in unmarked
        ]
        changes = {each.answer.get("sampling") for each in own.values()}
        return {
            "id": key.id,
            "name": key.name,
            "kind": shape.kind,
            "parameters": ", ".join(f"{n} {v}" for n, v in vars(shape).items() if v is not None),
            **figures.of_key(results, [each.answer["status"] for each in own.values()]),
            **{
                f"by_{name}": figures.by_group(results, [getattr(e.question, name) for e in shown])
                for name in GROUPS
            },
            "by_kind": figures.by_group(results, [each.kind for each in shown]),
            "without_text": len(own) - len(shown),
            "server_changed": sorted(filter(None, changes)),
            "variety": self._variety(key),
            "tokenize_back": self._tokenize_back(shown),
            "matches_on_unmarked": figures.shares(of_unmarked, lambda found: found)
            if of_unmarked
            else None,
            "quality": comparison.compare(pairs) if pairs else None,
        }

    def _sample(self) -> dict[str, Any]:
        """Which of the questions are asked."""
        sent = self.questions[: self.count]
        model = self.asker.server.model
        return {
            "is_logged": any(each.is_logged for each in self.questions),
            "sent": len(sent),
            "for_other_models": sum(each.call.body.get("model", model) != model for each in sent),
        }

    def _observe(self, keys: Sequence[KeyEntry]) -> dict[str, Any]:
        asker = self.asker
        will_ask = any(len(asker.answered(self._requests(key))) < self.count for key in keys)
        return enforcement.observe(asker.server, keys[0], asker.journal, will_ask)

    def run(self, keys: Sequence[KeyEntry]) -> dict[str, Any]:
        asker = self.asker
        if asker.journal.get("began") is None:
            asker.journal.put("began", keyfile.now())
        server = self._observe(keys)
        for key in keys:
            if refusal := asker.refusal(key):
                raise ValueError(f"under key {key.id}, {refusal}")
        refusal = asker.refusal(None)
        if refusal and asker.unmarked_server is not asker.server:
            raise ValueError(f"at --unmarked-url, {refusal}")
        owners = [*keys] if refusal else [*keys, None]
        asker.collect([each for key in owners for each in self._requests(key)], "Asking")
        asker.collect([each for key in owners for each in self._for_variety(key)], "Variety")

        plain = {} if refusal else self._test(None)
        unmarked: dict[str, Any] = {"refused": "none: the server refuses to opt out of the mark"}
        if not refusal:
            unmarked = {"answers": len(plain), "variety": self._variety(None)}
        measured = [self._of_key(key, plain) for key in keys]
        return {
            "began": asker.journal.get("began"),
            "date": keyfile.now(),
            "server": server,
            "sample": self._sample(),
            "unused": asker.unused.listed(),
            "keys": measured,
            "keys_tested": [key.id for key in self.pipeline.keys],
            "unmarked": unmarked,
            "failures": dict(asker.failures),
        }
