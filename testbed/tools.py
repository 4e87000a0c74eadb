"""What chat tools, coding agents, terminals and streams do to a text."""

import difflib
import json
import pprint
import re
from collections.abc import Callable

import yaml

from wepa_serve.measuring.handling import wrapped

Form = Callable[[str], str]

_BOLD = re.compile(r"\*\*(.+?)\*\*")


def pieces(text: str) -> list[str]:
    """About as a tokenizer cuts it."""
    return re.findall(r" ?\w{1,6}| ?[^\w\s]|\s", text)


def _gutter(before: str, first: int = 1) -> Form:
    """`before` is a format with the line's number as `n`."""
    return lambda text: "\n".join(
        before.format(n=n) + line for n, line in enumerate(text.split("\n"), first)
    )


def _boxed(top: str, side: str, bottom: str) -> Form:
    def form(text: str) -> str:
        rows = [f"{side} {line:76} {side}" for line in wrapped(text, 76).split("\n")]
        return "\n".join(
            [top[0] + top[1] * 78 + top[2], *rows, bottom[0] + bottom[1] * 78 + bottom[2]]
        )

    return form


def _diff(text: str, old: Callable[[list[str]], list[str]]) -> str:
    lines = text.split("\n")
    return "\n".join(difflib.unified_diff(old(lines), lines, "a/f", "b/f", n=999, lineterm=""))


def _cut(text: str, width: int = 80) -> str:
    lines = text.split("\n")
    return "\n".join(
        line[at : at + width].rstrip() for line in lines for at in range(0, len(line) or 1, width)
    )


def _stream(event: Callable[[str], str]) -> Form:
    return lambda text: "".join(map(event, pieces(text)))


def _event(piece: str, padding: str) -> str:
    return "".join(f"data:{padding}{line}\n" for line in piece.split("\n")) + "\n"


def _yaml(style: str | None) -> Form:
    return lambda text: yaml.dump({"runs": [{"id": 1, "output": text}]}, default_style=style)


def _as_bat_shows_it(text: str) -> str:
    """Only the first part of a wrapped line has a number."""
    return "\n".join(
        f"{'' if part else n:4}   \u2502 {words}"
        for n, line in enumerate(text.split("\n"), 1)
        for part, words in enumerate(wrapped(line, 70).split("\n"))
    )


def _beside_a_pane(text: str) -> str:
    lines = wrapped(text, 60).split("\n")
    return "\n".join(f"{line:60}\u2502file-{n}.txt" for n, line in enumerate(lines))


def _padded_to_a_plus(text: str) -> str:
    lines = text.split("\n")
    width = max(map(len, lines))
    return "+\n".join(line.ljust(width) for line in lines).rstrip()


CHAT_TOOLS: dict[str, Form] = {
    "bold as Slack writes it": lambda text: _BOLD.sub(r"*\1*", text),
    "bold with underscores": lambda text: _BOLD.sub(r"__\1__", text),
    "stars dropped": lambda text: text.replace("**", ""),
    "escaped for Telegram": lambda text: re.sub(r"[_*\[\]()~`>#+=|{}.!-]", r"\\\g<0>", text),
    "escaped by a converter": lambda text: re.sub(r"[*_`\[\]]|(?<=\d)\.(?= )", r"\\\g<0>", text),
    "double spaced": lambda text: text.replace("\n", "\n\n"),
}
GUTTERS: dict[str, Form] = {
    "cat -n": _gutter("{n:6}\t"),
    "an editor's numbers": _gutter("{n:4} ", 95),
    "numbers aligned on the left": _gutter("{n:<3} ", 7),
    "numbers and bars": _gutter("{n:3} | "),
    "numbers and arrows": _gutter("{n:6}\u2192"),
    "grep -n": _gutter("src/notes.md:{n}:"),
    "numbers on lines of their own": _gutter("{n}\n"),
    "a log's times": _gutter("2026-03-01T10:00:07.{n:04}Z "),
    "a log's times and levels": _gutter("[10:00:07.{n:03}] INFO "),
    "seconds of a Docker build": _gutter("#8 {n}.370 "),
    "a container's name": _gutter("agent-1  | "),
    "pytest's errors": _gutter("E       "),
    "a new file's diff": lambda text: _diff(text, lambda _: []),
    "a changed file's diff": lambda text: _diff(text, lambda lines: [lines[0], "an old line"]),
    "an agent's numbered diff": _gutter("{n:5} +  "),
}
TERMINALS: dict[str, Form] = {
    "a round box": _boxed("\u256d\u2500\u256e", "\u2502", "\u2570\u2500\u256f"),
    "a double box": _boxed("\u2554\u2550\u2557", "\u2551", "\u255a\u2550\u255d"),
    "an ASCII box": _boxed("+-+", "|", "+-+"),
    "a bar on the left": _gutter("\u258c "),
    "cat -E": lambda text: text.replace("\n", "$\n"),
    "an agent's mark": lambda text: "\u23fa " + text.replace("\n", "\n  "),
    "colours": lambda text: "\x1b[32m" + _BOLD.sub("\x1b[1m\\1\x1b[22m", text) + "\x1b[0m",
    "cut at 80 columns": _cut,
    "as bat shows it": _as_bat_shows_it,
    "beside another pane": _beside_a_pane,
    "a cell in psql": _padded_to_a_plus,
    "a block comment": lambda text: "/**\n" + _gutter(" * ")(text) + "\n */",
}
DUMPS: dict[str, Form] = {
    "YAML as PyYAML likes it": _yaml(None),
    "YAML in double quotes": _yaml('"'),
    "a YAML block": _yaml("|"),
    "a folded YAML block": _yaml(">"),
    "Python's pprint": lambda text: pprint.pformat({"role": "assistant", "content": text}),
}
STREAMS: dict[str, Form] = {
    "plain events": _stream(lambda piece: _event(piece, "")),
    "plain events with a space": _stream(lambda piece: "event: token\n" + _event(piece, " ")),
    "events with raw line ends": _stream(lambda piece: f"data: {piece}\n\n"),
    "Vercel's data stream": _stream(lambda piece: f"0:{json.dumps(piece)}\n"),
    "Vercel's text-delta": _stream(
        lambda piece: f"data: {json.dumps({'type': 'text-delta', 'id': '0', 'delta': piece})}\n\n"
    ),
    "printed tokens": _stream(lambda piece: f"{piece}\n"),
    "printed chunks": _stream(lambda piece: f"content={piece!r} id='run-1'\n"),
    "printed bytes": _stream(lambda piece: f"{b'data: ' + json.dumps({'t': piece}).encode()!r}\n"),
    "tokens between bars": _stream(lambda piece: f"{piece}|"),
    "Socket.IO's frames": _stream(lambda piece: f"42{json.dumps(['token', piece])}\n"),
    "a list of lines": lambda text: json.dumps(text.splitlines(keepends=True), indent=1),
    "a list of tokens": lambda text: repr(pieces(text)),
}
FORMS = CHAT_TOOLS | GUTTERS | TERMINALS | DUMPS | STREAMS
