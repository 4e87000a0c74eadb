"""Finding a text whose paragraphs or sentences were put in another order.

Every arrangement, a sequence of different pieces with a choice of what joins them, has a share of
alpha that is fixed before any key is seen, and the shares sum to at most `SHARE`. Each arrangement
is an ordinary candidate with a valid p-value. So the key may point out the few that are worth
testing: testing fewer than all can only lose detections.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wepa_kernels.layout import I64, JUMP_DECAY
from wepa_vllm.detection import prior
from wepa_vllm.detection.candidates import Candidate
from wepa_vllm.detection.originals import Spelling
from wepa_vllm.detection.scoring import WindowScore
from wepa_vllm.detection.tokenizer import TextTokenizer

SHARE = 0.1
_LONGER = 1.2
# Read in their true order, pieces show the model more than the search could see: nats for a link.
_BONUSES = 0.0, 1.5
_FAR = math.log(0.03 * (1 - JUMP_DECAY))  # a gap where a piece is missing
_JOINTS = " ", "\n", "\n\n"  # what a gap of 0, 1, and 2 or more states is taken for


@dataclass(frozen=True)
class _Unit:
    name: str
    between: re.Pattern[str]  # its group is the white space between two pieces
    joint_chances: tuple[float, float, float]
    gap_chances: tuple[float, ...]  # from chains.FIRST_GAP on; these only guide the search


_UNITS = (
    _Unit(
        "paragraphs in another order",
        re.compile(r"(\n\s*\n\s*+)"),
        (0.05, 0.15, 0.8),
        (0.02, 0.1, 0.2, 0.6, 0.05),
    ),
    _Unit(
        "sentences in another order",
        re.compile(
            r"[.!?\u3002\uff01\uff1f](?<![\s\d].)[\"')*\u201d]{0,3}+(\s++|(?<=[\u3002\uff01\uff1f]))"
        ),
        (0.65, 0.1, 0.25),
        (0.02, 0.58, 0.12, 0.21, 0.04),
    ),
)


@dataclass(frozen=True)
class Arrangement:
    source: Spelling
    undone: str
    pieces: list[tuple[int, int]]  # characters of the source
    joints: list[str]  # before each piece; the first is empty
    share: float
    promise: float  # about the log E, less the cost of choosing it, that the search saw

    def candidate(self, tokenizer: TextTokenizer) -> Candidate:
        text, origins, starts = "", [], []
        for joint, (start, end) in zip(self.joints, self.pieces, strict=True):
            starts.append(len(text))
            text += joint + self.source.text[start:end]
            origins += [
                self.source.origins[start].repeat(len(joint)),
                self.source.origins[start:end],
            ]
        places = np.concatenate([*origins, origins[-1][-1:] + 1])
        spelling = Spelling(text, places, (*self.source.undone, self.undone), tuple(starts[1:]))
        return Candidate.of(spelling, self.share, tokenizer)


def _pieces(text: str, unit: _Unit) -> list[tuple[int, int]]:
    gaps = [(0, len(text) - len(text.lstrip()))]
    gaps += [match.span(1) for match in unit.between.finditer(text)]
    gaps.append((len(text.rstrip()), len(text)))
    return [(start, end) for (_, start), (end, _) in pairwise(gaps) if start < end]


def _tokens_of(pieces: list[tuple[int, int]], offsets: I64) -> I64:
    """[pieces, 2]. Each has at least one token, and may share it with the next."""
    starts, ends = np.array(pieces).T
    begins = np.minimum(np.searchsorted(offsets[:, 1], starts, "right"), len(offsets) - 1)
    return np.column_stack([begins, np.maximum(np.searchsorted(offsets[:, 0], ends), begins + 1)])


def _arranged(
    source: Spelling, unit: _Unit, pieces: list[tuple[int, int]], chain: I64, promise: float
) -> Arrangement:
    kinds = np.clip(chain[1:, 1], 0, len(_JOINTS) - 1)
    # A length from 2 up, where each piece more is likelier; then the pieces; then their joints.
    lengths = _LONGER ** np.arange(len(pieces) - 1)
    chance = lengths[len(chain) - 2] / lengths.sum() / math.perm(len(pieces), len(chain))
    chance *= math.prod(unit.joint_chances[kind] for kind in kinds)
    joints = ["", *(_JOINTS[kind] for kind in kinds)]
    chosen = [pieces[index] for index in chain[:, 0]]
    return Arrangement(source, unit.name, chosen, joints, SHARE / len(_UNITS) * chance, promise)


def search(scored: WindowScore) -> list[Arrangement]:
    """The best orders of the paragraphs and of the sentences, other than the one they have."""
    from wepa_kernels.cpu import chains

    window, automaton = scored.window, scored.automaton
    spelling, offsets = window.candidate.spelling, window.candidate.offsets
    if (
        spelling is None
        or offsets is None
        or automaton.degree > 1
        or len(offsets) > len(window.tokens)
    ):
        return []
    split = [(unit, _pieces(spelling.text, unit)) for unit in _UNITS]
    split = [(unit, pieces) for unit, pieces in split if 2 <= len(pieces) <= chains.MAX_PIECES]
    if not split:
        return []

    # Both units are sums of the same parts, so the noise is read once.
    tokens = [_tokens_of(pieces, offsets) for _, pieces in split]
    edges, expected = np.unique(np.concatenate(tokens)), window.expected
    ratios = prior.components_for(automaton, expected).ratios
    mixtures = expected.mixtures[:, :, prior.Regime.SENTENCE_EDITS]
    log_ratios = chains.log_ratios(ratios, expected.chosen, mixtures)
    parts = chains.placements(scored.levels, scored.rows, log_ratios, edges)

    found = []
    for (unit, pieces), own in zip(split, tokens, strict=True):
        scores = np.stack(
            [parts[low:high].sum(axis=0) for low, high in np.searchsorted(edges, own)]
        )
        seen = set()
        for bonus in _BONUSES if window.candidate.view else _BONUSES[:1]:
            score, chain = chains.best_chain(
                scores, own, np.log(unit.gap_chances) + bonus, _FAR + bonus
            )
            order = chain[:, 0].tolist()
            if (
                order != sorted(order)
                and len(set(order)) == len(order)
                and chain.tobytes() not in seen
            ):
                seen.add(chain.tobytes())
                promise = (
                    score - bonus * (len(chain) - 1) - math.log(automaton.states * len(pieces))
                )
                found.append(_arranged(spelling, unit, pieces, chain, promise))
    return found
