"""Guesses at what a text was before it was quoted, pasted, saved or mailed.

Each step undoes one kind of handling, and says how likely it is that this handling took place:
the model may have written the very same characters. No step sees a key, so the choice among
spellings is free, and only real doubt costs a share of alpha.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from wepa_vllm.detection.text.originals import (
    case,
    characters,
    citations,
    emphasis,
    escapes,
    formatters,
    formulas,
    gutters,
    json_layout,
    lists,
    lookalikes,
    markup,
    misread,
    prefixes,
    streams,
    tables,
    terminal,
    wrapping,
    yaml_strings,
)
from wepa_vllm.detection.text.originals.spelling import DOUBTFUL, Change, Spelling, Step, TokenCount

__all__ = ["Original", "Spelling", "originals"]

# These wrap a whole text, in any order and more than once, so they are peeled in rounds.
_LAYERS: list[Step] = [
    misread.token_marks,
    misread.wrong_encoding,
    characters.line_ends,
    escapes.quoted_printable,
    streams.plain_events,
    escapes.split_literals,
    streams.quoted_pieces,
    streams.printed_pieces,
    streams.barred_pieces,
    escapes.printed_bytes,
    terminal.colours,
    terminal.box,
    terminal.panes,
    terminal.right_margin,
    terminal.hanging_marks,
    lists.bare_numbers,
    gutters.times,
    gutters.short_times,
    gutters.line_numbers,
    gutters.diff_signs,
    yaml_strings.strings,
    prefixes.quote_marks,
    prefixes.shared_prefixes,
    escapes.string_literal,
    escapes.in_markdown,
    escapes.percent,
    formulas.in_brackets,
    formulas.in_dollars,
    markup.html_source,
]
_ROUNDS = 4
_LATER: list[Step] = [
    escapes.doubled_quotes,
    wrapping.doubled_line_ends,
    characters.invisibles,
    characters.odd_spaces,
    characters.decomposed,
    characters.ligatures,
    lookalikes.fold,
    json_layout.indented_by_2,
    json_layout.indented_by_4,
    json_layout.with_spaces,
    formatters.quotes_and_indents,
    formatters.quotes,
    formatters.indents,
    tables.padded,
    tables.plain,
    characters.list_tabs,
    terminal.cut_lines,
    wrapping.wrapped_lines,
    wrapping.split_words,
    wrapping.runs_of_spaces,
    citations.markers,
    lists.on_one_line,
    characters.typography,
    characters.long_dashes,
    case.restore,
]
# What Markdown has lost can only be guessed, so these keep one spelling more.
_OF_MARKDOWN: list[Step] = [
    emphasis.other_signs,
    lists.rendered_numbers,
    lists.rendered_numbers_and_colons,
    lists.rendered_bullets,
    emphasis.bold_heads,
    emphasis.bold_heads_and_colons,
]
# Code has of its own accord what these take for handling,
_NOT_FOR_CODE = {
    *(tables.padded, tables.plain, characters.list_tabs, citations.markers, case.restore),
    *(wrapping.wrapped_lines, wrapping.split_words, wrapping.runs_of_spaces),
    escapes.doubled_quotes,
    *_OF_MARKDOWN,
}
# and these are doubted unless they touch most of its lines.
_DOUBTED_IN_CODE = {
    prefixes.quote_marks,
    prefixes.shared_prefixes,
    markup.html_source,
    escapes.string_literal,
}
_ONLY_FOR_CODE = {formatters.quotes_and_indents, formatters.quotes, formatters.indents}
_MOST_LINES = 0.9
_NATS_AN_EDIT = 1.5  # that a small edit costs in evidence, if it is not undone
_SLIGHT = 0.005  # of a text's characters
_KEPT = 3  # spellings, besides the text as sent
_LEAST_SHARE = 0.02  # of the likeliest guess's; the text as sent keeps this much of the whole


@dataclass(frozen=True)
class Original:
    spelling: Spelling
    share: float  # of alpha
    declined: frozenset[Step] = frozenset()  # steps that this guess takes to be the model's own


def _is_trifling(change: Change, text: str) -> bool:
    """Whether a change could not win back the nats that its small share of alpha would cost."""
    touched = sum(end - start for start, end, _ in change.edits)
    is_slight = touched <= _SLIGHT * len(text)
    return is_slight and change.chance < math.exp(-_NATS_AN_EDIT * len(change.edits))


def _judged(change: Change, step: Step, spelling: Spelling) -> Change | None:
    """A step's change, in the light of its size and of whether the text is code."""
    if _is_trifling(change, spelling.text):
        return None
    if step in _NOT_FOR_CODE and spelling.is_code:
        return None
    if step in _DOUBTED_IN_CODE and spelling.is_code:
        lines = sum(any(map(str.isalnum, line)) for line in spelling.text.split("\n"))
        touched = sum(end > start for start, end, _ in change.edits)
        is_a_body = "def " in spelling.text[: change.edits[0][0]]  # of a function, rightly indented
        if touched < _MOST_LINES * lines or is_a_body:
            return replace(change, chance=min(change.chance, DOUBTFUL))
    return change


def _split(guess: Original, step: Step, proposed: Change) -> list[Original]:
    """The guess with the step taken and with it declined, or as it is if the step does nothing."""
    change = _judged(proposed, step, guess.spelling)
    changed = guess.spelling.after(change) if change else guess.spelling
    if change is None or changed is guess.spelling:
        return [guess]
    return [
        Original(changed, guess.share * change.chance, guess.declined),
        Original(guess.spelling, guess.share * (1 - change.chance), guess.declined | {step}),
    ]


def _likeliest(branches: list[Original], most: int) -> list[Original]:
    """The few that are worth testing. Equal texts pool their shares."""
    by_text: dict[str, Original] = {}
    for branch in branches:
        if twin := by_text.get(branch.spelling.text):
            branch = replace(twin, share=twin.share + branch.share)
        by_text[branch.spelling.text] = branch
    kept = sorted(by_text.values(), key=lambda guess: -guess.share)[:most]
    return [guess for guess in kept if guess.share >= _LEAST_SHARE * kept[0].share]


def _branch(
    guesses: list[Original], steps: Iterable[Step], count: TokenCount, most: int = _KEPT
) -> list[Original]:
    """Split each guess at each step, and keep the likeliest."""
    for step in steps:
        branches = []
        for guess in guesses:
            spelling = guess.spelling
            if step in guess.declined or (step in _ONLY_FOR_CODE and not spelling.is_code):
                branches.append(guess)
            elif (change := step(spelling.text, count)) and change.edits:
                branches += _split(guess, step, change)
            else:
                branches.append(guess)
        if len(branches) > len(guesses):  # most steps find nothing to undo
            guesses = _likeliest(branches, most)
    return guesses


def originals(sent: Spelling, count: TokenCount) -> list[Original]:
    """The text as sent, then other spellings. The shares sum to 1."""
    guesses = [Original(sent, 1.0)]
    for _ in range(_ROUNDS):
        before = {guess.spelling.text for guess in guesses}
        guesses = _branch(guesses, _LAYERS, count)
        if {guess.spelling.text for guess in guesses} <= before:
            break
    guesses = _branch(guesses, _LATER, count)
    guesses = _branch(guesses, _OF_MARKDOWN, count, most=_KEPT + 1)

    others = [guess for guess in guesses if guess.spelling.text != sent.text]
    others_share = sum(guess.share for guess in others)
    sent_share = max(1 - others_share / sum(guess.share for guess in guesses), _LEAST_SHARE)
    scale = (1 - sent_share) / others_share if others else 0
    scaled = [replace(guess, share=guess.share * scale) for guess in others]
    return [Original(sent, sent_share), *scaled]
