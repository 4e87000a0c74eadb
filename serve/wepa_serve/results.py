"""Testing the documents that were read, and summing up a run. `detect` and `scan` share this."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from wepa_serve.reading import Document
from wepa_vllm import Detection
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.prompt import BadPrompt, Prompt
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import TokenizedInput

BATCH_CHARACTERS = 500_000


@dataclass(frozen=True)
class Outcome:
    document: Document  # with a problem if there is no detection
    detection: Detection | None = None
    own_note: str | None = None  # the detector's, without the reader's remarks


def batches(documents: Iterable[Document], characters: int) -> Iterator[list[Document]]:
    """Group documents, so that they share the work on their common tokens."""
    batch: list[Document] = []
    size = 0
    for document in documents:
        batch.append(document)
        size += len(document.content or "") + 100
        if size >= characters:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _tokenized(pipeline: Pipeline, document: Document) -> tuple[Document, TokenizedInput | None]:
    try:
        return document, None if document.problem else pipeline.tokenize(document.content)
    except ValueError as error:
        return replace(document, problem=str(error)), None


def _test(
    pipeline: Pipeline, inputs: list[TokenizedInput], options: Options, its_prompt: Prompt | None
) -> list[Detection]:
    try:
        return pipeline.test(inputs, replace(options, prompt=its_prompt or options.prompt))
    except BadPrompt:
        if its_prompt is None:
            raise
    remark = "its prompt could not be rendered, and was left out"
    return [_noted(result, remark) for result in pipeline.test(inputs, options)]


def _noted(result: Detection, note: str | None) -> Detection:
    return replace(result, note="; ".join(filter(None, [result.note, note])) or None)


def outcomes(pipeline: Pipeline, documents: Sequence[Document], options: Options) -> list[Outcome]:
    """Test the documents, in order. With a model, a document's prompt replaces the user's."""
    found = []
    for its_prompt, alike in groupby(
        documents, lambda each: each.prompt if pipeline.model else None
    ):
        pairs = [_tokenized(pipeline, document) for document in alike]
        results = iter(_test(pipeline, [item for _, item in pairs if item], options, its_prompt))
        for document, item in pairs:
            if item:
                result = next(results)
                found.append(Outcome(document, _noted(result, document.note), result.note))
            else:
                found.append(Outcome(document))
    return found


@dataclass
class Summary:
    alpha: float
    tested: int = 0
    found: int = 0
    unreadable: int = 0

    def add(self, outcome: Outcome) -> None:
        self.tested += outcome.detection is not None
        self.found += bool(outcome.detection and outcome.detection.watermarked)
        self.unreadable += outcome.detection is None

    def __add__(self, other: "Summary") -> "Summary":
        counts = self.tested + other.tested, self.found + other.found
        return Summary(self.alpha, *counts, self.unreadable + other.unreadable)

    def __str__(self) -> str:
        chance = self.tested * self.alpha
        expected = f"{chance:,.0f}" if chance >= 10 else f"{chance:.2g}"
        return (
            f"{self.tested:,} tested, {self.found:,} found, {self.unreadable:,} unreadable. "
            f"Chance alone would give up to {expected} matches "
            f"on average, at alpha {self.alpha:g}."
        )
