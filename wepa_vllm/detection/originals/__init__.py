"""Guesses at what a text was before it was quoted, pasted, saved or mailed.

Each step undoes one kind of handling, and says how likely it is that this handling took place:
the model may have written the very same characters. No step sees a key, so the choice among
spellings is free, and only real doubt costs a share of alpha.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from wepa_vllm.detection.originals import (
    case,
    characters,
    escapes,
    layout,
    lists,
    lookalikes,
    markup,
)
from wepa_vllm.detection.originals.spelling import Spelling, Step, TokenCount

__all__ = ["Original", "Spelling", "originals"]

# These wrap a whole text, in any order and more than once, so they are peeled in rounds.
_LAYERS: list[Step] = [
    characters.line_ends,
    escapes.quoted_printable,
    layout.quote_marks,
    layout.prefixes,
    escapes.string_literal,
    escapes.percent,
    markup.html_source,
]
_ROUNDS = 4
_LATER: list[Step] = [
    characters.invisibles,
    characters.odd_spaces,
    characters.decomposed,
    characters.ligatures,
    lookalikes.fold,
    characters.list_tabs,
    layout.wrapping,
    layout.runs_of_spaces,
    lists.on_one_line,
    lists.rendered_numbers,
    lists.rendered_bullets,
    characters.typography,
    characters.long_dashes,
    case.restore,
]
_KEPT = 3  # spellings, besides the text as sent
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Original:
    spelling: Spelling
    share: float  # of alpha
    declined: frozenset[Step] = frozenset()  # steps that this guess takes to be the model's own


def _branch(guesses: list[Original], steps: Iterable[Step], count: TokenCount) -> list[Original]:
    """Split each guess in two at each step that applies, and keep the likeliest."""
    for step in steps:
        branches: dict[str, Original] = {}
        for guess in guesses:
            both = [guess]
            change = None if step in guess.declined else step(guess.spelling.text, count)
            if change and (changed := guess.spelling.after(change)) is not guess.spelling:
                both = [
                    Original(changed, guess.share * change.chance, guess.declined),
                    Original(
                        guess.spelling, guess.share * (1 - change.chance), guess.declined | {step}
                    ),
                ]
            for each in both:
                if twin := branches.get(each.spelling.text):
                    each = replace(twin, share=twin.share + each.share)
                branches[each.spelling.text] = each
        guesses = sorted(branches.values(), key=lambda guess: -guess.share)[:_KEPT]
        guesses = [guess for guess in guesses if guess.share >= _LEAST_SHARE * guesses[0].share]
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

    others = [guess for guess in guesses if guess.spelling.text != sent.text]
    own = 1 - sum(guess.share for guess in others) / sum(guess.share for guess in guesses)
    own = max(own, _LEAST_SHARE)
    scale = (1 - own) / sum(guess.share for guess in others) if others else 0
    return [Original(sent, own), *(replace(guess, share=guess.share * scale) for guess in others)]
