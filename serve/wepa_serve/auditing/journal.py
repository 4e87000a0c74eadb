"""What an audit has done so far: a file to which a line is added for each step."""

import contextlib
import json
from pathlib import Path
from typing import Any

_NAME = "journal.jsonl"


def _entries(path: Path) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError, TypeError):  # the last may have been cut short
            entries |= json.loads(line)
    return entries


def prompts_of(folder: Path) -> dict[str, Any] | None:
    """How the audit in a folder names its prompts, if one was begun there."""
    return _entries(folder / _NAME).get("settings", {}).get("prompts")


class Journal:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        """Begin an audit, or make sure that the one to resume was asked the same."""
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / _NAME
        self._entries = _entries(self._path)
        if (before := self.get("settings")) is None:
            self.put("settings", settings)
            return
        before.get("versions", {}).pop("wepa-vllm", None)  # release 0.1.0 stored its own number
        if changed := [name for name in settings if before.get(name) != settings[name]]:
            raise ValueError(
                f"the output folder holds an audit with other {', '.join(changed)}; resume it as "
                "it began, or choose a new folder"
            )

    def get(self, name: str) -> Any:
        return self._entries.get(name)

    def put(self, name: str, value: Any) -> None:
        self._entries[name] = value
        with self._path.open("a", encoding="ascii") as file:
            file.write("\n" + json.dumps({name: value}))
