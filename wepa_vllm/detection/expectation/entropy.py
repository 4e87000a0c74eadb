"""Whether a text has enough entropy for the mark to show. No key enters here."""

import math
from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from wepa_vllm.detection.text.candidates import Candidate

_REPEAT = 4  # a token that ends a run of this many for the second time was hardly chosen
# These are set so that a marked answer with just enough entropy is found about half the time, on
# the fit's prompts. The evaluation's `outcomes` experiment tries them on others.
_NATS_OF_A_TOKEN = 0.25  # on average, and at most
_SHARE_OF_SURPRISE = 0.5  # with a model
_MOST_SURPRISE = 1.0  # nats of one token; more is as often an edit as a choice
_NATS_TO_FIND_IT = 6.0  # beside those that alpha asks for
_NATS_FOR_EACH = 3.0  # of those, what each text of a pool pays anew: its lane and its opening
_ENOUGH_TOKENS = 20_000  # to look at


def nats(text: Candidate) -> float:
    """A rough measure of the sampler's freedom in writing the text."""
    is_repeat = text.part(slice(0, _ENOUGH_TOKENS)).repeats.ends_one(_REPEAT)
    places = np.flatnonzero(~is_repeat)
    most = _NATS_OF_A_TOKEN * len(places)
    if text.view is None:
        return most
    surprise = np.nan_to_num(-text.view.logprobs[places, 0]).clip(0, _MOST_SURPRISE).sum()
    return min(most, _SHARE_OF_SURPRISE * float(surprise))


def is_enough(text: Candidate, alpha: float) -> bool:
    return nats(text) >= _NATS_TO_FIND_IT - math.log(alpha)


def is_enough_together(texts: Iterable[Candidate], alpha: float) -> bool:
    """The same for texts whose evidence multiplies. A copy adds nothing."""
    distinct = {text.tokens.tobytes(): text for text in texts}.values()
    needed = _NATS_TO_FIND_IT - _NATS_FOR_EACH - math.log(alpha)
    gains = (max(0, nats(text) - _NATS_FOR_EACH) for text in distinct)
    return any(total >= needed for total in accumulate(gains))
