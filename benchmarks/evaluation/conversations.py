"""Whether a mark makes the later turns of a conversation repeat the earlier ones."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks.evaluation.bench import Bench
from benchmarks.evaluation.schemes import Unmarked, VllmGumbel
from benchmarks.evaluation.variety import trigrams
from testbed.batching import Request
from testbed.large_model import LargeModel
from testbed.marking import WepaContext
from testbed.model import CHAT
from wepa_serve.measuring.intervals import mean
from wepa_vllm.detection.common.control import UNLIMITED
from wepa_vllm.detection.common.prompt import Chat

_TURNS = 6
_TOKENS = 48  # of a turn
_CONVERSATIONS = 8
_FOLLOW_UPS = [
    "Tell me more.",
    "Can you give an example?",
    "What else should I know?",
    "Go on.",
    "Is there another way to see it?",
]
_FAILURES = ["Error: the command failed with exit status 1. Try again."] * (_TURNS - 1)
_CHORES = [
    "list the ten largest files under /var/log",
    "count the lines of all Python files in this folder",
    "download https://example.com/data.csv",
    "find the process that listens on port 8080",
    "unpack backup.tar.gz into /srv/restore",
    "install the Python package requests",
    "show the last five commits of this repository",
    "replace foo with bar in config.yaml",
]
# From the number of a conversation, which has a key of its own
_SCHEMES: dict[str, Callable[[int], Any]] = {
    "unmarked": lambda _: Unmarked(),
    "context key": lambda key: WepaContext(seed=key, main_lane=True),
    "vLLM": VllmGumbel,
}
Turns = list[list[int]]


def _talk(model: LargeModel, openings: Sequence[str], replies: list[str], name: str) -> list[Turns]:
    """Each turn is a new prompt, so under a context key all take the main lane."""
    messages = [[{"role": "user", "content": each}] for each in openings]
    turns: list[Turns] = [[] for _ in openings]
    for turn, reply in enumerate([*replies, ""]):
        requests = [
            Request(
                model.reader.render(Chat(so_far), UNLIMITED.checkpoint),
                _SCHEMES[name](number).sampler(CHAT, 100 * number + 2 * turn),
                _TOKENS,
            )
            for number, so_far in enumerate(messages)
        ]
        list(model.network.answer(requests))
        for request, so_far, own in zip(requests, messages, turns, strict=True):
            own.append(request.tokens)
            so_far.append({"role": "assistant", "content": model.tokenizer.decode(request.tokens)})
            so_far.append({"role": "user", "content": reply})
    return turns


def _repeated(turns: Turns) -> float:
    """The share of the later turns' trigrams that an earlier turn had."""
    seen = trigrams(turns[0])
    again = total = 0
    for own in map(trigrams, turns[1:]):
        again += len(own & seen)
        total += len(own)
        seen |= own
    return again / max(1, total)


def conversations(bench: Bench) -> dict[str, Any]:
    chats = [task.prompt for task in bench.tasks if task.kind == "chat"][:_CONVERSATIONS]
    chores = [f"You run shell commands. Say which one you run to {each}." for each in _CHORES]
    results: dict[str, Any] = {}
    for kind, (openings, replies) in {
        "chat": (chats, _FOLLOW_UPS),
        "agent": (chores, _FAILURES),
    }.items():
        results[kind] = {}
        for name in _SCHEMES:
            talk = partial(_talk, bench.model, openings, replies, name)
            talks = bench.model.store.get("conversations", (openings, replies, name), talk)
            results[kind][name] = mean(list(map(_repeated, talks)))
    return results
