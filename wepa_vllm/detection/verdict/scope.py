"""What is public about a test: its keys, its tokenizers and its options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.text.candidates import TokenizerNumber
from wepa_vllm.detection.text.tokenizer import TextTokenizer


@dataclass(frozen=True)
class KeyGroup:
    """What some keys have in common, which makes them equally hard to find."""

    kind: str
    revoked: bool  # and tested all the same
    retired: bool
    used_with: tuple[str, ...]  # the fingerprints of the tokenizers that their files record
    tokenizers: tuple[TokenizerNumber, ...]  # under which strings were tested for them
    search_cost: SearchCost


@dataclass(frozen=True)
class Scope:
    names: Mapping[str, str | None]  # of all the keys, by id
    groups: Mapping[KeyGroup, Sequence[str]]  # and the ids of the keys in each
    left_out: int  # revoked keys that were not tested
    tokenizers: Sequence[TextTokenizer]
    options: Options
    asked_for_model: bool

    def untried(self, keys: KeyGroup) -> list[str]:
        """The tokenizers that keys are known to have been served with, and that were not tried."""
        tried = [each.fingerprint for each in self.tokenizers] if keys.used_with else []
        if not tried or None in tried:
            return []
        return [each for each in keys.used_with if each not in tried]

    def is_mismatched(self, keys: KeyGroup) -> bool:
        return 0 < len(self.untried(keys)) == len(keys.used_with)
