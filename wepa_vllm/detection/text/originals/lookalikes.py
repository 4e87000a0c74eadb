"""Letters of another script that look the same, by Unicode's own table of confusables.

A word is folded into the one script that it can be written in, so Russian or Greek stays as it is.
"""

import re
import string
from functools import cache, lru_cache

from wepa_vllm.detection.text.originals.characters import CJK
from wepa_vllm.detection.text.originals.spelling import SURE, Change, TokenCount

_WORD = re.compile(rf"[^\W\d_{CJK}]+")
_BEYOND_LATIN = re.compile(
    r"[\u0250-\u1dff\u1f00-\u1fff\u2100-\u214f\ua4d0-\ua7ff\U00010000-\U0001d7ff]"
)
_LATIN = "LATIN"
# Where each script's everyday letters lie. Folding yields no others.
_ALPHABETS = {"CYRILLIC": range(0x410, 0x450), "GREEK": range(0x391, 0x3CA)}


@lru_cache(maxsize=4096)
def _script(letter: str) -> str:
    from confusable_homoglyphs import categories

    return str(categories.alias(letter))


@cache
def _tables() -> dict[str, dict[str, str]]:
    """For each script, the letter that it has in place of each foreign look-alike."""
    from confusable_homoglyphs.confusables import confusables_data

    tables: dict[str, dict[str, str]] = {script: {} for script in (_LATIN, *_ALPHABETS)}
    for letter in string.ascii_letters:
        for twin in (each["c"] for each in confusables_data.get(letter, [])):
            if len(twin) != 1 or twin.isascii() or not twin.isalpha():
                continue
            latin = "I" if letter == "l" and twin.isupper() else letter  # the table has them as one
            tables[_LATIN][twin] = latin
            for script, alphabet in _ALPHABETS.items():
                if ord(twin) in alphabet:
                    tables[script].setdefault(latin, twin)
    return tables


def _spellings(word: str) -> dict[str, str]:
    """The word in each script that has all of its letters, or look-alikes of them."""
    found = {}
    for script, table in _tables().items():
        letters = [each if _script(each) == script else table.get(each) for each in word]
        if all(letters):
            found[script] = "".join(filter(None, letters))
    return found


def fold(text: str, _: TokenCount) -> Change | None:
    """Write each word that mixes scripts in one of them."""
    if text.isascii() or not _BEYOND_LATIN.search(text):
        return None
    words = list(_WORD.finditer(text))
    spellings = {word: _spellings(word) for word in {match[0] for match in words}}
    mixed = {word for word, each in spellings.items() if each and word not in each.values()}
    if not mixed:
        return None

    # A word that fits several scripts takes that of the last word that fitted only one.
    certain = (next(iter(each)) for match in words if len(each := spellings[match[0]]) == 1)
    script = next(certain, _LATIN)
    found = []
    for match in words:
        options = spellings[match[0]]
        script = next(iter(options)) if len(options) == 1 else script
        # Russian text has whole words in Latin letters, and English text none in Cyrillic.
        if script in options and (match[0] in mixed or script == _LATIN):
            found.append((match.start(), match.end(), options[script]))
    # Small models slip into the wrong script now and then.
    chance = SURE if len(mixed) > 2 else 0.5
    return Change("look-alike letters of another script", chance, found)
