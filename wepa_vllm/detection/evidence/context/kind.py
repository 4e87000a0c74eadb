"""Making a kind of key of a `Rule`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from wepa_vllm.detection.evidence import windows
from wepa_vllm.detection.evidence.context import pooling, scoring
from wepa_vllm.detection.evidence.interface import Handicap, Kind


def kind_for(
    rule: scoring.Rule, cells_per_token: Callable[[Any], int], handicap: Callable[[Any], Handicap]
) -> Kind:
    return Kind(
        score=partial(scoring.score, rule),
        cells_per_token=cells_per_token,
        calibrated_tokens=windows.SIZE,
        handicap=handicap,
        pool=partial(pooling.score, rule),
    )
