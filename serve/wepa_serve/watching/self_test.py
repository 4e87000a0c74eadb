"""Testing a sample of the server's own answers, as someone who was sent their text would."""

import logging
import threading
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from queue import Full, Queue
from typing import TYPE_CHECKING

from wepa_serve.measuring.intervals import share
from wepa_serve.measuring.round_trips import ROUND_TRIP_ADVICE, USUAL_ROUND_TRIPS
from wepa_serve.service import protocol
from wepa_serve.service.answering import give_way
from wepa_serve.watching.metrics import SelfTestMetrics
from wepa_vllm.internal import Control, Options, Pipeline
from wepa_vllm.internal.models import Catalogue
from wepa_vllm.internal.text import TextTokenizer

if TYPE_CHECKING:
    from wepa_vllm.internal.engine import Sample

logger = logging.getLogger(f"vllm.{__name__}")

_LENGTHS = {0: "0-49", 50: "50-99", 100: "100-199", 200: "200-399", 400: "400+"}  # in tokens
_MOST_TOKENS = 2048  # of an answer's end
_ROUND_TRIP_TOKENS = 256  # of its beginning; few long answers are wholly the same
_ROUND_TRIPS = 20  # that are counted for the log
_WAITING = 8
_NICENESS = 10  # no lower: a starved thread that holds the GIL would stall the API process


class SelfTest:
    def __init__(self, pipeline: Callable[[], Pipeline]) -> None:
        self._pipeline = pipeline  # with the keys of the moment
        self._metrics = SelfTestMetrics(_LENGTHS.values())
        self._samples: Queue[Sample] = Queue(_WAITING)
        self._round_trips: list[bool] = []
        threading.Thread(target=self._work, name="wepa-self-test", daemon=True).start()

    def take(self, sample: "Sample") -> None:
        try:
            self._samples.put_nowait(sample)
        except Full:
            self._metrics.dropped.inc()

    def _count_round_trip(self, tokenizer: TextTokenizer, tokens: Sequence[int]) -> None:
        """Count whether an answer's text gives its ids again, and say so once if few do."""
        is_same = tokenizer.gives_back(tokenizer.decode(tokens), tokens)
        self._metrics.round_trips.labels("same" if is_same else "different").inc()
        if len(self._round_trips) < _ROUND_TRIPS:
            self._round_trips.append(is_same)
            found = share(self._round_trips)
            if len(self._round_trips) == _ROUND_TRIPS and found["high"] < USUAL_ROUND_TRIPS:
                logger.warning(
                    "Only %d of %d answers tokenize back to the ids that were generated. %s",
                    *(sum(self._round_trips), _ROUND_TRIPS, ROUND_TRIP_ADVICE),
                )

    def _result(self, sample: "Sample") -> str:
        """The model costs the engine a prefill, so it is asked only where the text alone fails."""
        pipeline = self._pipeline()
        if sample.adapter and isinstance(pipeline.model, Catalogue):
            pipeline = pipeline.with_model(pipeline.model.named(sample.adapter))
        tokens = sample.tokens[-_MOST_TOKENS:]
        if pipeline.tokenizer:
            self._count_round_trip(pipeline.tokenizer, sample.tokens[:_ROUND_TRIP_TOKENS])
        item = pipeline.tokenize(
            pipeline.tokenizer.decode(tokens) if pipeline.tokenizer else tokens
        )
        alone = Options(keys=[sample.key_id], use_model=False)
        if pipeline.test([item], alone)[0].watermarked:
            return "found_alone"
        control = Control(max_model_seconds=protocol.MAX_MODEL_SECONDS)
        (found,) = pipeline.test([item], replace(alone, use_model=True), control)
        return "found_with_model" if found.watermarked else "missed"

    def _test(self, sample: "Sample") -> None:
        starts = list(_LENGTHS)
        length = _LENGTHS[starts[bisect_right(starts, len(sample.tokens)) - 1]]
        try:
            self._metrics.tests.labels(length, self._result(sample)).inc()
        except Exception as error:  # the type only: the message may quote the answer
            logger.warning("WEPA could not test one of its answers: %s", type(error).__name__)
            self._metrics.dropped.inc()

    def _work(self) -> None:
        give_way(_NICENESS)
        while True:
            self._test(self._samples.get())
