"""The stage that gives each candidate the model's view, within a call's limits."""

import time
from dataclasses import replace

from wepa_vllm.detection.candidates import TokenizedInput, total_tokens
from wepa_vllm.detection.model.view import LanguageModel, ModelUnavailable, OutOfTime
from wepa_vllm.detection.options import Options


class Viewer:
    """Serves one call."""

    def __init__(
        self, model: LanguageModel | None, inputs: list[TokenizedInput], options: Options
    ) -> None:
        self._model, self._options, self._tokens = model, options, total_tokens(inputs)
        self._deadline = time.monotonic() + options.max_model_seconds

    def with_views(self, item: TokenizedInput) -> TokenizedInput:
        model, limit = self._model, self._options.max_model_tokens
        if model is None:
            raise ModelUnavailable("this detector has no model")
        if self._tokens > limit:
            raise ModelUnavailable(f"the model takes at most {limit} tokens a call")
        if any(each.tokens.max() >= model.vocabulary for each in item.candidates):
            raise ModelUnavailable("some tokens are outside the model's vocabulary")
        viewed = []
        for candidate in item.candidates:
            if (seconds := self._deadline - time.monotonic()) <= 0:
                raise OutOfTime
            view = model.view(candidate.tokens.tolist(), self._options.prompt, seconds)
            viewed.append(replace(candidate, view=view))
        return TokenizedInput(viewed)
