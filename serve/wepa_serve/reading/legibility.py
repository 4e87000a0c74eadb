"""Whether text that was taken from a page looks like words."""

import re

_LEAST_CHARACTERS = 200  # to judge by
_UNSPACED = "\u0e00"  # Thai; Chinese and Japanese come later
_LATIN = re.compile(r"[a-z]", re.IGNORECASE)
_VOWEL = re.compile(r"[aeiouy]", re.IGNORECASE)
# Private use, control characters, and what a font did not name
_NO_LETTER = re.compile(r"[\ue000-\uf8ff\ufffd\0-\x08\x0e-\x1f]")


def looks_like_words(text: str) -> bool:
    """False for letters that stand apart, words that run together, and a font's own codes."""
    if len(text) < _LEAST_CHARACTERS:
        return True
    if len(_NO_LETTER.findall(text)) > len(text) / 10:
        return False
    words = [word for word in text.split() if word[0].isalpha() and word[0] < _UNSPACED]
    letters = sum(map(len, words))
    if letters < len(text) / 4:  # as in a table of numbers, or in Chinese
        return True
    latin = len(_LATIN.findall(text))
    lacks_vowels = latin > letters * 0.9 and len(_VOWEL.findall(text)) < latin / 4
    return 2 < letters / len(words) < 20 and not lacks_vowels
