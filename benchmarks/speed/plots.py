"""One picture of the speed results. Every bar is a ratio within one run."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def _bars(results: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Panel title -> bar -> how many times faster WEPA is."""
    sampling: dict[str, float] = {}
    for row in results.get("sampling", []):
        name = f"{row['cuts']}, batch {row['batch']}"
        sampling[name] = min(row["times_faster_than_vllm"], sampling.get(name, float("inf")))
    serving = results.get("serving", {})
    return {
        "Serving, against no key": {n: r["throughput_share"]["mean"] for n, r in serving.items()},
        "Sampling, against vLLM's (worst case)": sampling,
        "Detection under a context key, against vLLM's": {
            name.removeprefix("context key, "): 1 / row["time_over_vllm"]
            for name, row in results.get("context_detection", {}).items()
            if name.startswith("context key")
        },
        "The paper's test, against a scalar loop": {
            name: row["scalar"]["times_ours"]
            for name, row in results.get("levenshtein", {}).items()
        },
    }


def draw(results: dict[str, Any], folder: Path) -> None:
    figure = Figure((11, 6), layout="constrained")
    figure.suptitle(f"Times as fast, on {results['setup']['device']}")
    for axes, (title, bars) in zip(figure.subplots(2, 2).flat, _bars(results).items(), strict=True):
        axes.bar_label(axes.barh(list(bars), list(bars.values()), color="#0b4f9e"), fmt=" %.3g")
        axes.axvline(1, color="#d55e00")
        axes.margins(x=0.15)
        axes.invert_yaxis()
        axes.set_title(title)
    figure.savefig(folder / "speed.png", dpi=90)
