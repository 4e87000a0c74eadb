"""What is public about a test: its keys, its tokenizers and its options."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.text.candidates import TokenizerNumber
from wepa_vllm.detection.text.tokenizer import TextTokenizer


@dataclass(frozen=True)
class KeyFacts:
    id: str
    name: str | None
    kind: str
    revoked: bool  # and tested all the same
    used_with: tuple[str, ...]  # the fingerprints of the tokenizers that its file records
    tokenizers: tuple[TokenizerNumber, ...]  # under which strings were tested for it
    search_cost: SearchCost


@dataclass(frozen=True)
class Scope:
    keys: Mapping[str, KeyFacts]  # by id
    left_out: int  # revoked keys that were not tested
    tokenizers: Sequence[TextTokenizer]
    options: Options
    asked_for_model: bool

    def untried(self, key: KeyFacts) -> list[str]:
        """The tokenizers that a key is known to have been served with, and that were not tried."""
        tried = [each.fingerprint for each in self.tokenizers] if key.used_with else []
        if not tried or None in tried:
            return []
        return [each for each in key.used_with if each not in tried]

    def is_mismatched(self, key: KeyFacts) -> bool:
        return 0 < len(self.untried(key)) == len(key.used_with)

    @cached_property
    def alike(self) -> list[list[KeyFacts]]:
        """The keys, in groups that are equally hard to find."""
        groups = defaultdict[object, list[KeyFacts]](list)
        for key in self.keys.values():
            groups[key.revoked, key.used_with, key.tokenizers, key.search_cost].append(key)
        return list(groups.values())
