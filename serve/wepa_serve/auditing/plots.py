"""Plots as SVG, since a light install has no plotting library. Labels are escaped here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import wrap

from wepa_serve.measuring.intervals import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555")  # colour-blind safe
_WIDTH = 460
_LABEL_CHARACTERS = 22  # in a line that fits beside a plot in any common font
_SHARES = (0, 0.25, 0.5, 0.75, 1)


@dataclass(frozen=True)
class Series:
    colour: str
    is_solid: bool  # with the model
    figures: dict[str, Figure | None]


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def _line(points: Sequence[tuple[float, float]], colour: str = "#ddd", more: str = "") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" {more}/>'


def _dot(x: float, y: float, series: Series) -> str:
    fill = series.colour if series.is_solid else "white"
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" fill="{fill}" stroke="{series.colour}"/>'


def _svg(height: float, title: str, parts: Iterator[str]) -> str:
    opening = f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(title)}">'
    return opening + "".join(parts) + "</svg>"


def by_length(all_series: Sequence[Series]) -> str:
    lengths = sorted({int(length) for series in all_series for length in series.figures})
    if not lengths:
        return "<p>This plot takes five answers of 25 tokens or more.</p>"
    octaves = math.log2(lengths[-1] / lengths[0]) or 1

    def x(length: int) -> float:
        return 60 + (_WIDTH - 80) * math.log2(length / lengths[0]) / octaves

    def y(share: float) -> float:
        return 250 - 240 * share

    def parts() -> Iterator[str]:
        for share in _SHARES:
            yield _line([(44, y(share)), (_WIDTH, y(share))])
            yield _text(38, y(share) + 4, f"{share:.0%}", "end")
        yield from (_text(x(length), 268, str(length)) for length in lengths)
        yield _text(_WIDTH / 2, 286, "tokens from the start of the answer")
        for number, series in enumerate(all_series):
            shift = 4 * (number - (len(all_series) - 1) / 2)  # so that intervals lie side by side
            known = [(x(int(n)) + shift, each) for n, each in series.figures.items() if each]
            style = 'stroke-width="2"' if series.is_solid else 'stroke-dasharray="5 3"'
            yield _line([(at, y(each["value"])) for at, each in known], series.colour, style)
            for at, each in known:
                yield _line(
                    [(at, y(each["low"])), (at, y(each["high"]))], series.colour, 'opacity=".4"'
                )
                yield _dot(at, y(each["value"]), series)

    return _svg(292, "The share of answers found, by length", parts())


def by_form(all_series: Sequence[Series]) -> str:
    forms = list(dict.fromkeys(form for series in all_series for form in series.figures))
    step = max(44, 9 * len(all_series) + 10)
    bottom = step * len(forms) + 4

    def x(share: float) -> float:
        return 185 + (_WIDTH - 205) * share

    def parts() -> Iterator[str]:
        for share in _SHARES:
            yield _line([(x(share), 0), (x(share), bottom)])
            yield _text(x(share), bottom + 16, f"{share:.0%}")
        for row, form in enumerate(forms):
            middle = step * (row + 0.5)
            lines = wrap(form, _LABEL_CHARACTERS)
            for number, line in enumerate(lines):
                yield _text(176, middle + 4 + 14 * (number - (len(lines) - 1) / 2), line, "end")
            for number, series in enumerate(all_series):
                at = middle + 8 * (number - (len(all_series) - 1) / 2)
                if each := series.figures.get(form):
                    interval = [(x(each["low"]), at), (x(each["high"]), at)]
                    yield _line(interval, series.colour, 'opacity=".4"')
                    yield _dot(x(each["value"]), at, series)

    return _svg(bottom + 24, "The share of answers found, after edits and handling", parts())
