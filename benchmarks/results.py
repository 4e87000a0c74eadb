"""Result files, which grow one measurement at a time."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent / "measured"


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _rounded(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def collect(path: Path, setup: dict[str, Any], parts: dict[str, Callable[[], Any]]) -> Any:
    """Run the parts. Those already in the file stay, if they were taken with the same setup."""
    path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() else {}
    if results.get("setup") != setup:
        results = {"setup": setup}
    for number, (name, measure) in enumerate(parts.items(), 1):
        print(f"[{time.strftime('%T')}] {name} ({number} of {len(parts)})", flush=True)
        results[name] = _rounded(measure())
        path.write_text(json.dumps(results, indent=1) + "\n")
    print(f"Results are in {path}")
    return results
