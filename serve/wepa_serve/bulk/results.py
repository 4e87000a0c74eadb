"""Testing the documents that were read, and summing up a run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from wepa_serve.reading import Document
from wepa_vllm import Detection
from wepa_vllm.internal import (
    UNLIMITED,
    BadPrompt,
    Control,
    Note,
    Options,
    Pipeline,
    Prompt,
    TokenizedInput,
    with_notes,
)

BATCH_CHARACTERS = 500_000
_PROMPT_LEFT_OUT = Note("prompt_left_out", "its prompt could not be rendered, and was left out")


@dataclass(frozen=True)
class DocumentResult:
    document: Document  # with a problem if there is no detection
    of_text: Detection | None = None  # the detector's, without the reader's notes

    @property
    def detection(self) -> Detection | None:
        return self.of_text and with_notes(self.of_text, self.document.notes)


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
    pipeline: Pipeline,
    inputs: list[TokenizedInput],
    its_prompt: Prompt | None,
    options: Options,
    control: Control,
) -> list[Detection]:
    try:
        return pipeline.test(inputs, replace(options, prompt=its_prompt or options.prompt), control)
    except BadPrompt:
        if its_prompt is None:
            raise
    return [
        with_notes(each, [_PROMPT_LEFT_OUT]) for each in pipeline.test(inputs, options, control)
    ]


def test(
    pipeline: Pipeline,
    documents: Sequence[Document],
    options: Options,
    control: Control = UNLIMITED,
) -> list[DocumentResult]:
    """Test the documents, in order. With a model, a document's prompt replaces the user's."""
    found = []
    for its_prompt, alike in groupby(
        documents, lambda each: each.prompt if pipeline.model else None
    ):
        pairs = [_tokenized(pipeline, document) for document in alike]
        inputs = [item for _, item in pairs if item]
        results = iter(_test(pipeline, inputs, its_prompt, options, control))
        found += [DocumentResult(each, next(results) if item else None) for each, item in pairs]
    return found


@dataclass
class Summary:
    alpha: float
    tested: int = 0
    found: int = 0
    unreadable: int = 0

    def add(self, tested: DocumentResult) -> None:
        self.tested += tested.of_text is not None
        self.found += bool(tested.of_text and tested.of_text.watermarked)
        self.unreadable += tested.of_text is None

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
