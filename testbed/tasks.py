"""The prompts that the large model answers: a mix of tasks, split into two sets that share none."""

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from testbed.prompts import read_texts, split_prompts

# How many of each 50 prompts. Half are chat, and the rest leave a sampler less freedom.
MIX = {"chat": 25, "languages": 5, "summaries": 6, "code": 6, "maths": 8}
REPORTED = 200
FITTED = 200  # of the others; the rest are for tuning
_ARTICLE_WORDS = 200


@dataclass(frozen=True)
class Task:
    kind: str
    prompt: str
    answer: str | None = field(default=None, repr=False)  # the right one, where it is known

    @property
    def id(self) -> str:
        """Stands for the prompt in stored answers, since the prompts are not ours to publish."""
        return hashlib.sha256(self.prompt.encode()).hexdigest()[:12]


def _by_kind(data: Path) -> dict[str, list[Task]]:
    tasks = defaultdict(list)
    for line in (data / "tasks.jsonl").read_text(encoding="utf-8").splitlines():
        record = json.loads(line)
        kind = record["task"] if record["task"] in MIX else "languages"
        opening = "Complete this Python function." if kind == "code" else ""
        tasks[kind].append(Task(kind, opening + record["text"], record.get("answer")))
    for article in read_texts(data / "news.jsonl"):
        opening = " ".join(article.split()[:_ARTICLE_WORDS])
        tasks["summaries"].append(Task("summaries", f"Summarise this article.\n\n{opening}"))
    for some in tasks.values():
        np.random.default_rng(0).shuffle(some)
    reported, others = split_prompts(read_texts(data / "chat.jsonl"))
    return {"chat": [Task("chat", prompt) for prompt in reported + others], **tasks}


def split(data: Path) -> tuple[list[Task], list[Task]]:
    """(the tasks that are reported on, those to fit and tune on). Each run of 50 has the MIX."""
    by_kind = _by_kind(data)
    rounds = min(len(by_kind[kind]) // count for kind, count in MIX.items())
    tasks = [
        task
        for number in range(rounds)
        for kind, count in MIX.items()
        for task in by_kind[kind][number * count : (number + 1) * count]
    ]
    return tasks[:REPORTED], tasks[REPORTED:]
