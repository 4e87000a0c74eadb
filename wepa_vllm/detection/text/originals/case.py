"""Text in capitals, small letters or Title Case throughout, back to the likeliest mixed case."""

import re
from functools import cache

from wepa_vllm.detection.text.originals.spelling import Change, TokenCount, edits

_WORD = re.compile(r"[^\W\d_]+")
_SENTENCE_START = re.compile(r"(?:^|\n|[.!?][\"')*]{0,3} |\*\*: )[ \"(*#-]{0,8}(?=[^\W\d_])")
_SIGN_OF_CODE = re.compile(r"[{}\[\]<>=_;]")
_LONGEST_WORD = 40
_LOOKED_AT = 1000  # characters
# Some styles of Title Case leave short words such as "of" and "with" alone.
_LONG_WORD = re.compile(r"(?<!\S)[^\W\d_]{5,}")
_SMALL_WORDS = re.compile(r" [a-z]{5,20} [a-z]{1,20} [a-z]{1,20} ")
_TITLED_WORDS = 6  # the fewest that are taken for more than a heading or a name
_TITLED_SHARE = 0.9


def _is_mostly_cased(text: str) -> bool:
    """A few Latin letters in Chinese or Arabic say nothing of the whole."""
    letters = [each for each in text[:_LOOKED_AT] if each.isalpha()]
    return 2 * sum(each.lower() != each.upper() for each in letters) > len(letters)


def _is_titled(text: str) -> bool:
    """Whether nearly every long word begins with a capital."""
    if _SMALL_WORDS.search(text):  # which settles it quickly for most texts
        return False
    initials = [word[0] for word in _LONG_WORD.findall(text)]
    capitals = sum(map(str.isupper, initials))
    return capitals >= max(_TITLED_WORDS, _TITLED_SHARE * len(initials))


def restore(text: str, count: TokenCount) -> Change | None:
    """Give capitals to sentences and names alone. Code in small letters is left as it is."""
    if not (text.islower() or text.isupper() or _is_titled(text)) or not _is_mostly_cased(text):
        return None
    starts = {match.end() for match in _SENTENCE_START.finditer(text)}
    is_prose = len(starts) >= 3 and 20 * len(_SIGN_OF_CODE.findall(text)) < text.count(" ")
    if text.islower() and not is_prose:
        return None
    is_upper = text.isupper()

    @cache
    def likeliest(word: str) -> str:
        """The form with the fewest tokens: names and acronyms take fewer with their capitals."""
        if word == "i":
            return "I"
        forms = word, word.capitalize(), word.upper()
        return word if len(word) > _LONGEST_WORD else min(forms, key=lambda form: count(f" {form}"))

    def cased(match: re.Match[str]) -> str:
        if not is_upper and match[0][1:] != match[0][1:].lower():  # as in "NASA" and "McCoy"
            return match[0]
        word = match[0].lower()
        after_apostrophe = text[match.start() - 1 : match.start()] in ("'", "\u2019")
        if after_apostrophe and len(word) < 3:  # as in "it's" and "we'll"
            return word
        word = likeliest(word)
        return word[0].upper() + word[1:] if match.start() in starts else word

    return Change("a change of case", 0.96 if is_upper else 0.7, edits(_WORD, cased, text))
