"""What an audit could not use, and why."""

from typing import Any


def _by_line(source: str) -> tuple[str, int, str]:
    """The key by which `log:9` comes before `log:10`."""
    file, _, line = source.rpartition(":")
    return file, len(line), line


class Unused:
    def __init__(self) -> None:
        self._sources: dict[str, set[str]] = {}  # by reason

    def add(self, source: str, reason: str) -> None:
        """Both go into the record, so neither may quote a prompt or an answer."""
        self._sources.setdefault(reason, set()).add(source)

    def listed(self) -> list[dict[str, Any]]:
        return [
            {"reason": reason, "count": len(sources), "sources": sorted(sources, key=_by_line)}
            for reason, sources in self._sources.items()
        ]
