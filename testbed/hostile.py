"""Texts of about a given length that would make a careless pattern quadratic."""

from collections.abc import Callable


def _repeated(unit: str) -> Callable[[int], str]:
    return lambda size: unit * (size // len(unit))


SHAPES: dict[str, Callable[[int], str]] = {
    "deep quotes": lambda size: "\n".join(["> " * (size // 8) + "some words"] * 4),
    "deep tags": lambda size: "<ul><li>" * (size // 18) + "x" + "</li></ul>" * (size // 18),
    "one-word lines": _repeated("word\n"),
    "one-word sentences": _repeated("Yes. "),
    "hyphenated lines": _repeated("some rather long words and an inter-\n"),
    "open tags": _repeated("<p <a <!-- "),
    "open strings": _repeated('\\" "\\n'),
    "mixed scripts": _repeated("a\u0430"),
    "lines of spaces": _repeated("\n  "),
    **{f"a run of {character!a}": _repeated(character) for character in " \na\\=%&>-\u0301\uff21"},
}
