"""What an audit has done so far: a file to which a line is added for each step."""

import contextlib
import json
from pathlib import Path
from typing import Any

_NAME = "journal.jsonl"


class Journal:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        """Begin an audit, or make sure that the one to resume was asked the same."""
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / _NAME
        self._entries: dict[str, Any] = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):  # the last may have been cut short
                self._entries |= json.loads(line)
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
