"""What runs on the cluster. Ray Data passes each piece as a row with its pickle."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray

from wepa_serve.bulk import results
from wepa_serve.reading import ReadOptions
from wepa_serve.scanning import pieces
from wepa_serve.scanning.output import Output
from wepa_serve.scanning.stores import StoreError
from wepa_vllm.internal import Options, Pipeline
from wepa_vllm.internal.keys import KeyEntry
from wepa_vllm.internal.text import TextTokenizer

Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Job:
    keys: list[KeyEntry]
    tokenizers: list[TextTokenizer]
    alpha: float
    output: Output
    revoked_left_out: int


def as_row(value: object) -> Row:
    return {"pickle": pickle.dumps(value)}


def from_row(row: Row) -> Any:
    """The value in a row. A store's error travels as a value, or Ray would wrap its message."""
    value = pickle.loads(row["pickle"])
    if isinstance(value, StoreError):
        raise value
    return value


def _or_error(work: Callable[[], object]) -> Row:
    try:
        return as_row(work())
    except StoreError as error:
        return as_row(error)


def cutter(how: ReadOptions, target: int) -> Callable[[Row], Row]:
    def cut(row: Row) -> Row:
        number, source = from_row(row)
        return _or_error(lambda: pieces.cut(number, source, how, target))

    return cut


class Worker:
    def __init__(self, stored: "list[ray.ObjectRef[Job]]") -> None:
        """Fetch the job from the object store.

        Ray keeps an actor's arguments, and may show them; in a list, a reference stays a reference.
        """
        job = self._job = ray.get(stored[0])
        self._pipeline = Pipeline.of(
            job.keys, job.tokenizers, threads=1, withheld_keys=job.revoked_left_out
        )
        self._options = Options(alpha=job.alpha, keys=[key.id for key in job.keys])
        self._pipeline.warm_up([self._options.method])

    def __call__(self, batch: dict[str, list[bytes]]) -> dict[str, list[bytes]]:
        rows = [_or_error(partial(self._test, pickle.loads(each))) for each in batch["pickle"]]
        return {"pickle": [row["pickle"] for row in rows]}

    def _test(self, piece: pieces.Piece) -> results.Summary:
        self._job.output.check_shared()
        batches = results.batches(pieces.documents(piece), results.BATCH_CHARACTERS)
        all_tested = (results.test(self._pipeline, batch, self._options) for batch in batches)
        summary = results.Summary(self._job.alpha)
        self._job.output.write(piece.name, all_tested, summary)
        return summary
