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
    "numbered lines": lambda size: "".join(f"{n} | + a\n" for n in range(size // 11)),
    "rows of a box": _repeated("\u2502 some words \u2502\n"),
    "events": _repeated("data:\n:\n:\n"),
    "framing alone": lambda size: "\ndata: a" * 9 + "\nid: 1" * (size // 6),
    "quoted tokens": lambda size: "".join(f'0:" a{n}"\n' for n in range(size // 11)),
    "nested fields": lambda size: "".join(f"{' ' * (n % 40)}a: 'b\n" for n in range(size // 26)),
    "split literals": _repeated("'a '\n "),
    "two panes": _repeated("some words on the left\u2502 right\n"),
    "words between bars": _repeated("| word"),
    "heads": _repeated("1. Head: *a\n"),
    "lines of spaces": _repeated("\n  "),
    **{f"a run of {character!a}": _repeated(character) for character in " \na\\=%&>-\u0301\uff21"},
}
