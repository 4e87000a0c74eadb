"""Plots of the evaluation. Bands and bars are 95% intervals."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLES = {
    "WEPA default": ("#0b4f9e", "-", 2.6),
    "WEPA degree 1, Levenshtein": ("#56a5dd", "--", 1.4),
    "WEPA degree 2, Levenshtein": ("#009e73", "--", 1.4),
    "EXP": ("#777777", "--", 1.4),
    "KGW": ("#b8a400", ":", 1.8),
    "delta-reweighting": ("#000000", ":", 1.8),
    "vLLM Gumbel": ("#d55e00", "-", 2.6),
    "SynthID-Text": ("#cc79a7", ":", 1.8),
    "likelihood": ("#0b4f9e", "-", 2),
    "levenshtein": ("#56a5dd", "--", 2),
}
_LABELS = {
    "auc": "ROC-AUC",
    "at_1e-3": "share found at p ≤ 0.001",
}

# No panel has more than five lines.
_GROUPS = {
    "Our default, and the schemes in use": ("WEPA default", "vLLM Gumbel", "SynthID-Text"),
    "The paper's comparison": (
        *("WEPA degree 1, Levenshtein", "WEPA degree 2, Levenshtein", "EXP"),
        *("KGW", "delta-reweighting"),
    ),
}

Panel = tuple[dict[str, Any], str, str]  # curves by name, the x label, the measure


def _panel(axes: Axes, panel: Panel, log_x: bool) -> None:
    curves, x_label, measure = panel
    for name, curve in curves.items():
        xs, cells = zip(*sorted((float(x), c[measure]) for x, c in curve.items()), strict=True)
        colour, dashes, width = _STYLES[name]
        axes.plot(xs, [c["value"] for c in cells], dashes, c=colour, lw=width, label=name)
        if width >= 2:
            band = [c["low"] for c in cells], [c["high"] for c in cells]
            axes.fill_between(xs, *band, color=colour, alpha=0.12, lw=0)
    if log_x:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(xs, [f"{x:g}" for x in xs], fontsize=8)
    axes.set(xlabel=x_label, ylabel=_LABELS[measure])
    axes.grid(alpha=0.25)


def _rows(path: Path, rows: dict[str, list[Panel]], log_x: bool) -> None:
    figure = Figure((11, 3.6 * len(rows)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False).flat
    for part, (title, panels) in zip(parts, rows.items(), strict=True):
        part.suptitle(title)
        for axes, panel in zip(part.subplots(1, len(panels)), panels, strict=True):
            _panel(axes, panel, log_x)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=90)


def _grouped(panels: list[Panel]) -> dict[str, list[Panel]]:
    return {
        title: [({name: curves[name] for name in names}, *rest) for curves, *rest in panels]
        for title, names in _GROUPS.items()
    }


def draw(results: dict[str, Any], folder: Path) -> None:
    if "lengths" in results:
        panels = [(results["lengths"], "tokens", measure) for measure in ("at_1e-3", "auc")]
        _rows(folder / "lengths.png", _grouped(panels), True)
    if "attacks" in results:
        panels = [(each, f"{kind} rate", "at_1e-3") for kind, each in results["attacks"].items()]
        _rows(folder / "attacks.png", _grouped(panels), False)
    if "states" in results and "bits" in results:
        panels = [(results[name], name, "at_1e-3") for name in ("states", "bits")]
        _rows(folder / "shapes.png", {"WEPA's two tests on 8 tokens": panels}, True)


_BY_LENGTH = {  # a column of the results: its label, colour and dashes
    "vllm, with the model": ("vLLM's mark, our detector with the model", "#009e73", "-"),
    "main_lane, with the model": ("our mark, with the model", "#0b4f9e", "-"),
    "vllm, text alone": ("vLLM's mark, our detector by the text alone", "#009e73", "--"),
    "main_lane, text alone": ("our mark, by the text alone", "#0b4f9e", "--"),
    "vllm, its own detector": ("vLLM's mark and detector", "#d55e00", "--"),
}


def found_by_length(one_answer: dict[str, Any], path: Path) -> None:
    """The README's plot: how many of the large model's answers are found, if cut to a length."""
    lengths = sorted(int(each) for each in one_answer if each.isdigit())
    figure = Figure((8.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for column, (label, colour, dashes) in _BY_LENGTH.items():
        cells = (one_answer[str(length)]["all"][column]["at_1e-3"] for length in lengths)
        shares = [100 * cell["value"] for cell in cells]
        axes.plot(lengths, shares, dashes, c=colour, lw=2, marker="o", ms=4, label=label)
    axes.set(xlabel="the answer's first tokens", ylabel="answers found, %", ylim=(0, 100))
    axes.set_xticks(lengths)
    axes.grid(alpha=0.25)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=100)
