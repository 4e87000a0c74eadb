"""The keys that a call tests, in the forms that the stages need. With thousands, make it once."""

from collections import defaultdict
from collections.abc import Sequence

from wepa_vllm import keyring
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence import kinds
from wepa_vllm.detection.text.candidates import TokenizerNumber
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.verdict.scope import KeyGroup
from wepa_vllm.keyfile import KeyEntry


class Selection:
    def __init__(
        self, keys: Sequence[KeyEntry], tokenizers: Sequence[TextTokenizer], backend: Backend
    ) -> None:
        self.keys = keys
        self.names = {key.id: key.name for key in keys}
        automata = [key.automaton for key in keys]
        self.scorers = kinds.scorers(automata, backend)

        fitting = [keys] * len(tokenizers)
        if len(tokenizers) > 1:
            fitting = keyring.by_tokenizer(keys, [each.fingerprint for each in tokenizers])
        self.by_tokenizer: dict[TokenizerNumber, list[Automaton]] = {None: automata}
        numbers = defaultdict[str, list[int]](list)
        for number, some in enumerate(fitting):
            self.by_tokenizer[number] = [key.automaton for key in some]
            for key in some:
                numbers[key.id].append(number)

        costs = {scorer.keys[0].shape: scorer.search_cost for scorer in self.scorers}
        self.groups: dict[KeyGroup, list[str]] = {}
        for key in keys:
            group = KeyGroup(
                kind=key.automaton.shape.kind,
                revoked=bool(key.revoked),
                retired=bool(key.retired),
                used_with=key.tokenizers,
                tokenizers=tuple(numbers[key.id]),
                search_cost=costs[key.automaton.shape],
            )
            self.groups.setdefault(group, []).append(key.id)
