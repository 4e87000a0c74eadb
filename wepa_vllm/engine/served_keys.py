"""The keys that an API process admits requests under, at one moment."""

from collections import defaultdict
from collections.abc import Sequence, Set

from wepa_vllm import keyring
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.keyring import UnusableKey


class ServedKeys:
    def __init__(
        self,
        keys: Sequence[KeyEntry],
        waiting: Set[str] = frozenset(),
        needing_restart: Set[str] = frozenset(),
        last_active: KeyEntry | None = None,
    ) -> None:
        """`waiting` and `needing_restart` are the ids of the keys that some worker lacks.

        While the file's active key is among them, the one before it stays active, if it still may.
        """
        self.all = keys
        self.waiting = waiting
        self.needing_restart = needing_restart
        self._called = defaultdict[str | None, list[KeyEntry]](list)
        for key in keys:
            self._called[key.id].append(key)
            self._called[key.name].append(key)
        choices = [keys[0], *self._called.get(last_active.id, [])] if last_active else []
        self.active = next((key for key in choices if not self._flaw(key)), keys[0])

    def _flaw(self, key: KeyEntry) -> str | None:
        if key.revoked:
            return "a key that was revoked"
        if key.retired:
            return "a key that was retired"
        if not key.marks:
            return "a key imported from vLLM, which only detects"
        if key.id in self.needing_restart:
            return "a key that this server can use only after a restart"
        if key.id in self.waiting:
            return "a key that has not yet reached all of this server's workers; try again shortly"
        return None

    def named(self, wanted: object) -> KeyEntry:
        """The key with this id or name, if it can mark. The error says what was named instead."""
        candidates = self._called.get(wanted, []) if isinstance(wanted, str) else []
        try:
            key = keyring.find(candidates, wanted)
        except UnusableKey:
            raise UnusableKey("no single key that this server has loaded") from None
        if flaw := self._flaw(key):
            raise UnusableKey(flaw)
        return key
