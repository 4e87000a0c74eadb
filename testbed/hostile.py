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
    "nested JSON": lambda size: "[" * 200 + "1," * (size // 2) + "1" + "]" * 200,
    "open formulas": _repeated('<span class="katex"><annotation encoding="application/x-tex">'),
    "open markers": _repeated("a [1][ID:\u3010"),
    "one wide cell": lambda size: "a\t" + "b" * (size // 2) + "\nc\td" * (size // 8),
    "open quotes in code": lambda size: "def f(x):\n    y = 1\n" + "x = ('\\" * (size // 7),
    "blocks of all widths": lambda size: "".join(
        f"{'a' * (20 + n % 99)}\nb" * 3 + "\n\n" for n in range(size // 220)
    ),
    "lines of spaces": _repeated("\n  "),
    **{f"a run of {character!a}": _repeated(character) for character in " \na\\=%&>-\u0301\uff21"},
}
