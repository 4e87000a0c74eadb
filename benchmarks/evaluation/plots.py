"""Plots of the evaluation. Bands and bars are 95% intervals."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

_STYLES = {
    "WEPA default": ("#0b4f9e", "-", 2.6),
    "WEPA degree 1, likelihood": ("#56a5dd", "-", 1.4),
    "WEPA degree 2, likelihood": ("#009e73", "-", 1.4),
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
    "log10_p": "median log10 p",
    "auc": "ROC-AUC",
    "tpr_at_1%_fpr": "TPR at 1% FPR",
    "at_1e-3": "share found at p ≤ 0.001",
}

Panel = tuple[dict[str, Any], str, str]  # curves by name, the x label, the measure


def _panels(path: Path, panels: list[Panel], log_x: bool) -> None:
    figure = Figure((4 * len(panels), 4.2), layout="constrained")
    for axes, (curves, x_label, measure) in zip(
        figure.subplots(1, len(panels)), panels, strict=True
    ):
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
        if measure == "log10_p":
            axes.set_ylim(max(-20, axes.get_ylim()[0]), 0)
        axes.set_xticks(xs, [f"{x:g}" for x in xs], fontsize=8)
        axes.set(xlabel=x_label, ylabel=_LABELS[measure])
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=90)


def draw(results: dict[str, Any], folder: Path) -> None:
    if "lengths" in results:
        measures = "log10_p", "auc", "tpr_at_1%_fpr"
        _panels(folder / "lengths.png", [(results["lengths"], "tokens", m) for m in measures], True)
    if "attacks" in results:
        panels = [
            (curves, f"{kind} rate", "at_1e-3") for kind, curves in results["attacks"].items()
        ]
        _panels(folder / "attacks.png", panels, False)
    if "states" in results and "bits" in results:
        panels = [(results[name], name, "log10_p") for name in ("states", "bits")]
        _panels(folder / "shapes.png", panels, True)
