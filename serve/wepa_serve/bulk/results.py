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
    Evidence,
    Member,
    Note,
    Options,
    Pipeline,
    Prompt,
    with_notes,
)
from wepa_vllm.internal.text import TokenizedInput

BATCH_CHARACTERS = 500_000
_PROMPT_LEFT_OUT = Note("prompt_left_out", "its prompt could not be rendered, and was left out")


@dataclass(frozen=True)
class DocumentResult:
    document: Document  # with a problem if there is no detection
    of_text: Detection | None = None  # the detector's, without the reader's notes
    member: Member | None = None  # for a pool, if one was asked for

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


def _tokenized(
    pipeline: Pipeline, documents: Sequence[Document]
) -> list[tuple[Document, TokenizedInput | None]]:
    """Each document with its tokens, or else with its problem."""
    contents = [each.content for each in documents if not each.problem]
    try:
        items = iter(pipeline.tokenize_all(contents))
    except ValueError as error:
        if len(documents) == 1:
            return [(replace(documents[0], problem=str(error)), None)]
        return [pair for each in documents for pair in _tokenized(pipeline, [each])]
    return [(each, None if each.problem else next(items)) for each in documents]


def _score(
    pipeline: Pipeline,
    inputs: list[TokenizedInput],
    its_prompt: Prompt | None,
    options: Options,
    control: Control,
) -> list[Evidence]:
    try:
        return pipeline.score(
            inputs, replace(options, prompt=its_prompt or options.prompt), control
        )
    except BadPrompt:
        if its_prompt is None:
            raise
    found = pipeline.score(inputs, options, control)
    return [replace(each, notes=(*each.notes, _PROMPT_LEFT_OUT)) for each in found]


def score_each(
    pipeline: Pipeline,
    inputs: Iterable[tuple[TokenizedInput, Prompt | None]],
    options: Options,
    control: Control,
) -> list[Evidence]:
    """Score inputs that may each have a prompt. With a model, that replaces the user's."""
    found = []
    for its_prompt, alike in groupby(inputs, lambda pair: pair[1] if pipeline.model else None):
        found += _score(pipeline, [item for item, _ in alike], its_prompt, options, control)
    return found


def test(
    pipeline: Pipeline,
    documents: Sequence[Document],
    options: Options,
    control: Control = UNLIMITED,
    pooling: bool = False,
) -> list[DocumentResult]:
    """Test the documents, in order."""
    pairs = _tokenized(pipeline, documents)
    inputs = ((item, document.prompt) for document, item in pairs if item)
    found = score_each(pipeline, inputs, options, control)
    members = (Member.of(evidence) if pooling else None for evidence in found)
    results = zip(pipeline.decide(found, options), members, strict=True)
    return [
        DocumentResult(each, *next(results)) if item else DocumentResult(each)
        for each, item in pairs
    ]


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
