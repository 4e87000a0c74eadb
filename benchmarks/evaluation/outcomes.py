"""How well `too_little_text` foretells that a marked answer will be missed."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from benchmarks.evaluation import contenders, predictable
from benchmarks.evaluation.corpus import Corpus
from wepa_serve.measuring.intervals import share
from wepa_vllm.detection.common.options import DEFAULT_ALPHA
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.text.candidates import tokenize

_LENGTHS = (25, 50, 100, 150)
_READERS = {"": "text alone", "model": "with the model"}


def _trials(row: predictable.Row, scheme: Any, model: str) -> Iterator[tuple[bool, bool]]:
    """For the beginnings of each answer: whether it has enough entropy, and whether it is found."""
    corpus = row.corpus
    answers = row.answers(scheme)
    viewer = Viewer(corpus.viewing_model if model else None, corpus.text_tokenizer)
    for length in (row.length, *_LENGTHS):  # the whole one first, so that its view serves the rest
        texts = [corpus.decode(answer.tokens[:length]) for answer in answers]
        seen = viewer.with_views(
            [tokenize(text, corpus.text_tokenizer).likeliest for text in texts]
        )
        if length in _LENGTHS:
            scores = contenders.wepa(corpus, scheme, model=model).score(texts, [None] * len(texts))
            for text, score in zip(seen, scores, strict=True):
                yield entropy.is_enough(text, DEFAULT_ALPHA), score <= -3


def outcomes(corpus: Corpus) -> dict[str, Any]:
    """The share of marked answers that are found, with enough entropy and without."""
    rows = [some[0] for some in predictable.rows(corpus).values()]
    results = {}
    for mark in ("ring", "context key"):
        for model, reader in _READERS.items():
            found = defaultdict(list)
            for row in rows:
                for has_enough, is_found in _trials(row, predictable.MARKS[mark], model):
                    found["enough" if has_enough else "too little"].append(is_found)
            results[f"{mark}, {reader}"] = {name: share(hits) for name, hits in found.items()}
    return results
