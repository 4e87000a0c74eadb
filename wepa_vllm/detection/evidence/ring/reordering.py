"""Finding a text whose paragraphs or sentences were put in another order.

Every arrangement, a sequence of different pieces with a choice of what joins them, has a chance
that is fixed before any key is seen, and the chances sum to at most 1. Each is an ordinary
candidate with a valid p-value. So the key may point out the few that are worth testing: testing
fewer than all can only lose detections.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F32, I64, JUMP_DECAY
from wepa_kernels.reference.chains import MAX_PIECES
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.evidence.ring.passages import Aligned
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.originals import Spelling
from wepa_vllm.detection.text.tokenizer import TextTokenizer

# The constants below were tuned by hand, and affect power alone.
_LONGER = 1.2  # an arrangement with one more piece is this much likelier
# How far short of its goal, in nats, the search may leave an arrangement that is then tested.
# Calibration makes up a little, and a model that reads the pieces in their true order much more.
_SHORTFALL = 4.0
_SHORTFALL_WITH_MODEL = 11.5
# Read in their true order, pieces show the model more than the search could see: nats for a link.
_BONUSES = 0.0, 1.5
_FAR = math.log(0.03 * (1 - JUMP_DECAY))  # a gap where a piece is missing
_JOINTS = " ", "\n", "\n\n"  # what a gap of 0, 1, and 2 or more states is taken for


@dataclass(frozen=True)
class _Unit:
    """A way to cut a text into pieces."""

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
    estimate: float  # of its log E, less the cost of choosing it, as the search saw it

    def candidate(self, tokenizer: TextTokenizer) -> Candidate:
        text = ""
        origins = []
        starts = []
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
    """[pieces, 2]: each piece's tokens. It has at least one, and may share it with the next."""
    starts, ends = np.array(pieces).T
    begins = np.minimum(np.searchsorted(offsets[:, 1], starts, "right"), len(offsets) - 1)
    return np.column_stack([begins, np.maximum(np.searchsorted(offsets[:, 0], ends), begins + 1)])


def _arranged(
    source: Spelling, unit: _Unit, pieces: list[tuple[int, int]], chain: I64, estimate: float
) -> Arrangement:
    """The arrangement that a chain of `chains.best_chain` stands for, with its share."""
    kinds = np.clip(chain[1:, 1], 0, len(_JOINTS) - 1)
    # A length from 2 up, where each piece more is likelier; then the pieces; then their joints.
    lengths = _LONGER ** np.arange(len(pieces) - 1)
    chance = lengths[len(chain) - 2] / lengths.sum() / math.perm(len(pieces), len(chain))
    chance *= math.prod(unit.joint_chances[kind] for kind in kinds)
    joints = ["", *(_JOINTS[kind] for kind in kinds)]
    chosen = [pieces[index] for index in chain[:, 0]]
    return Arrangement(source, unit.name, chosen, joints, chance / len(_UNITS), estimate)


def _placements(aligned: Aligned, tokens_by_unit: list[I64]) -> list[F32]:
    """For each unit, [pieces, states]: the log ratio of each piece at each place on the ring.

    All units' pieces are sums of the same parts, so the noise is read once.
    """
    expected = aligned.expected
    ratios = expected.components(aligned.shape.kernel_bits).ratios
    mixtures = expected.mixtures[:, :, prior.Regime.SENTENCE_EDITS]
    log_ratios = cpu.chains.log_ratios(ratios, expected.chosen, mixtures)
    edges = np.unique(np.concatenate(tokens_by_unit))
    parts = cpu.chains.placements(aligned.levels, aligned.rows, log_ratios, edges)
    return [
        np.stack([parts[low:high].sum(axis=0) for low, high in np.searchsorted(edges, tokens)])
        for tokens in tokens_by_unit
    ]


def _best_chains(
    unit: _Unit, scores: F32, tokens: I64, with_model: bool
) -> list[tuple[I64, float]]:
    """The best chains that change the order of the pieces, each with an estimate of its log E."""
    found: dict[bytes, tuple[I64, float]] = {}
    for bonus in _BONUSES if with_model else _BONUSES[:1]:
        gaps = np.log(unit.gap_chances) + bonus
        score, chain = cpu.chains.best_chain(scores, tokens, gaps, _FAR + bonus)
        order = chain[:, 0].tolist()
        if order != sorted(order) and len(set(order)) == len(order):
            estimate = score - bonus * (len(chain) - 1) - math.log(scores.size)
            found.setdefault(chain.tobytes(), (chain, estimate))
    return list(found.values())


def search(aligned: Aligned) -> list[Arrangement]:
    """The best orders of the paragraphs and of the sentences, other than the one they have."""
    candidate = aligned.text
    spelling = candidate.spelling
    if spelling is None or candidate.offsets is None or aligned.shape.degree > 1:
        return []
    cut = {unit: _pieces(spelling.text, unit) for unit in _UNITS}
    cut = {unit: pieces for unit, pieces in cut.items() if 2 <= len(pieces) <= MAX_PIECES}
    if not cut:
        return []

    tokens_by_unit = [_tokens_of(pieces, candidate.offsets()) for pieces in cut.values()]
    scores_by_unit = _placements(aligned, tokens_by_unit)
    return [
        _arranged(spelling, unit, cut[unit], chain, estimate)
        for unit, tokens, scores in zip(cut, tokens_by_unit, scores_by_unit, strict=True)
        for chain, estimate in _best_chains(unit, scores, tokens, candidate.view is not None)
    ]


def worth_testing(aligned: Aligned, needed_log_e: float) -> list[Arrangement]:
    """The arrangements that the search finds, and that might reach `needed_log_e`."""
    shortfall = _SHORTFALL_WITH_MODEL if aligned.text.view else _SHORTFALL
    least = needed_log_e - shortfall
    return [each for each in search(aligned) if each.estimate >= least]
