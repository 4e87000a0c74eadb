"""False positives: pairs of a human text and a key that had nothing to do with it."""

import sysconfig
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.evaluation import contenders
from benchmarks.evaluation.changes import forms
from benchmarks.evaluation.corpus import Corpus
from testbed.marking import key
from wepa_serve.measuring.edits import sentences
from wepa_serve.measuring.intervals import share
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

_TOKENS, _KEYS = 80, 10
_LIBRARY = {  # files of Python's own library, and their share of the texts
    "code": (["argparse.py", "json/decoder.py", "heapq.py", "difflib.py", "statistics.py"], 0.2),
    "tables": (["encodings/cp437.py", "html/entities.py", "encodings/aliases.py"], 0.17),
    "boilerplate": (["LICENSE.txt"], 0.03),
}


def _pieces(corpus: Corpus, ids: list[int]) -> Iterator[str]:
    return (corpus.decode(ids[at : at + _TOKENS]) for at in range(0, len(ids) - _TOKENS, _TOKENS))


def plain(corpus: Corpus, count: int) -> list[str]:
    """No two overlap."""
    library, texts = Path(sysconfig.get_path("stdlib")), dict[str, None]()
    for names, part in _LIBRARY.values():
        source = "".join((library / name).read_text("utf-8") for name in names)
        texts |= dict.fromkeys(islice(_pieces(corpus, corpus.encode(source)), int(part * count)))
    texts |= dict.fromkeys(piece for ids in corpus.articles for piece in _pieces(corpus, ids))
    return list(texts)[:count]


def _handled(corpus: Corpus) -> list[str]:
    rng = np.random.default_rng(0)
    every_form = cycle(forms(list(map(corpus.decode, corpus.articles))).values())
    parts = (
        sentences(corpus.decode(ids[at : at + 200]))
        for ids in corpus.articles
        for at in (0, 200, 400)
    )
    texts = ("".join(part + "\n\n" * (n % 3 == 2) for n, part in enumerate(each)) for each in parts)
    return [next(every_form)(text, rng) for text in texts if text][: 3 * corpus.count]


def _repeating(corpus: Corpus) -> list[str]:
    """A sentence eight times, or a paragraph four times."""
    firsts = [sentences(corpus.decode(ids[:90])) for ids in corpus.articles[: corpus.count]]
    return [
        text
        for parts in firsts
        for text in (" ".join([parts[0].strip()] * 8), "\n\n".join(["".join(parts[:2])] * 4))
    ]


def _rates(corpus: Corpus, texts: list[str], with_model: bool) -> dict[str, Any]:
    """Each group of ten texts meets ten keys of its own."""

    def run() -> list[float]:
        p_values = []
        for first in range(0, len(texts), 10):
            inputs = None
            for seed in range(1 + first, 1 + first + _KEYS):
                model = corpus.viewing_model if with_model else None
                pipeline = Pipeline.of([entry_of(key(seed=seed))], corpus.text_tokenizer, model)
                inputs = inputs or pipeline.tokenize_all(texts[first : first + 10])
                p_values += [found.p_value for found in pipeline.test(inputs, Options())]
        return p_values

    p = np.array(corpus.store.get("null", (contenders.detector_version(), with_model, texts), run))
    return {
        "texts": len(set(texts)),
        "pairs": len(p),
        "matched": int((p <= 1e-3).sum()),
        "at_1e-3": share(p <= 1e-3),
    }


def false_positives(corpus: Corpus) -> dict[str, Any]:
    as_written = plain(corpus, 10 * corpus.count)
    return {
        "as written, text alone": _rates(corpus, as_written, False),
        "as written, with the model": _rates(corpus, as_written, True),
        "handled, text alone": _rates(corpus, _handled(corpus), False),
        "repeating, text alone": _rates(corpus, _repeating(corpus), False),
    }
