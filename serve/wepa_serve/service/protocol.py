"""The detection call's request, response, errors and limits."""

import codecs
from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from wepa_vllm import Detection
from wepa_vllm.internal import (
    DETAILS,
    MAX_NULL_KEYS,
    MAX_TOKEN_ID,
    BadPrompt,
    Method,
    Options,
    Prompt,
    prompt_from,
)

MAX_BODY_BYTES = 4 * 2**20
MAX_TEXTS = 1024
MAX_TOKENS = 262_144  # in one text, and in one call
MAX_MODEL_TOKENS = 32_768  # beyond these in one call, the model is not asked
MAX_MODEL_SECONDS = 240  # OpenAI's clients give up after 600, and then send the call again

_ERROR_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


class Refusal(Exception):
    """`reason` is a metric label and the error's `code`, so it never holds user input."""

    def __init__(
        self, status: int, reason: str, message: str, param: str | None = None, wait: int = 1
    ) -> None:
        super().__init__(message)
        self.wait = wait  # seconds, for a 429
        self.status = status
        self.reason = reason
        self.param = param

    def body(self) -> dict[str, Any]:
        kind = _ERROR_TYPES.get(self.status, "invalid_request_error")
        detail = DetectErrorDetail(message=str(self), type=kind, param=self.param, code=self.reason)
        return DetectError(error=detail).model_dump()


REASONS = (
    "invalid_request",
    "model_not_found",
    "too_large",
    "queue_full",
    "rate_limited",
    "no_keys",
    "timeout",
    "shutting_down",
    "invalid_api_key",
)

_Tokens = Annotated[list[Annotated[int, Field(ge=0, le=MAX_TOKEN_ID)]], Field(fail_fast=True)]
_Texts = Annotated[list[str | _Tokens], Field(fail_fast=True)]
_Objects = Annotated[list[dict[str, Any]], Field(fail_fast=True)]
_Prompts = Annotated[list[str | _Objects | None], Field(fail_fast=True, max_length=MAX_TEXTS)]
_Keys = Annotated[list[str], Field(fail_fast=True, min_length=1, max_length=10_000)]
_SHAPES = {
    "input": "must be a string, a list of token ids (whole numbers from 0), or a list of either",
    "prompt": "must be a string, or a list of messages as the chat route takes them",
    "prompts": "must be a list with a prompt, or null, for each input",
}


def bad_prompt(index: int, error: BadPrompt) -> Refusal:
    return Refusal(400, "invalid_request", f"prompts: prompt {index}: {error}", "prompts")


class Body(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    @classmethod
    def parse(cls, body: bytes) -> Self:
        try:
            return cls.model_validate_json(body.removeprefix(codecs.BOM_UTF8))
        except ValidationError as error:
            first = error.errors(include_url=False, include_input=False)[0]
        name = str(first["loc"][0])[:40] if first["loc"] else None
        problem = _SHAPES.get(name or "", first["msg"])
        raise Refusal(400, "invalid_request", f"{name or 'request body'}: {problem}", name)


class DetectRequest(Body):
    input: str | _Tokens | _Texts = Field(description="A text, token ids, or a list of either.")
    model: str | None = Field(None, description="The model or LoRA adapter that wrote the text.")
    method: Method = Options.method
    alpha: float = Field(Options.alpha, gt=0, lt=1, description="The false positive rate to allow.")
    null_keys: int = Field(
        Options.null_keys, ge=1, le=MAX_NULL_KEYS, description="For levenshtein."
    )
    use_model: bool | None = Field(None, description="On by default where there is a model.")
    prompt: str | _Objects | None = Field(
        None, description="What the text answered: a completion's prompt or a chat's messages."
    )
    prompts: _Prompts | None = Field(
        None, description="In place of `prompt`: one for each input, or null where it is unknown."
    )
    tools: _Objects | None = Field(None, description="The tools of that chat.")
    chat_template_kwargs: dict[str, Any] | None = Field(None, description="As that chat had them.")
    continue_final_message: bool = Field(False, description="As that chat had it.")
    keys: _Keys | None = Field(None, description="Ids or names of the keys to test; default: all.")
    pool: bool = Field(False, description="Add `pooled`, one result for all the texts together.")

    def _prompt(self, stated: object) -> Prompt | None:
        return prompt_from(
            stated, self.tools, self.chat_template_kwargs, self.continue_final_message
        )

    def options(self) -> Options:
        if self.prompts is None:
            prompt = self._prompt(self.prompt)
            return Options(
                self.method, self.alpha, self.null_keys, self.use_model, prompt, self.keys
            )
        # As with one prompt, a detector that has no model then says so.
        use_model = True if self.use_model is None and any(self.prompts) else self.use_model
        return Options(self.method, self.alpha, self.null_keys, use_model, None, self.keys)

    def own_prompts(self) -> dict[int, Prompt]:
        """The prompts of those inputs that have their own, by their index."""
        if self.prompts is None:
            return {}
        if self.prompt is not None:
            raise Refusal(400, "invalid_request", "send prompt or prompts, not both", "prompts")
        if len(self.prompts) != len(self.items()):
            problem = (
                f"prompts has {len(self.prompts)} items and input has {len(self.items())}; "
                "send one prompt, or null, for each input"
            )
            raise Refusal(400, "invalid_request", problem, "prompts")
        prompts = {}
        for index, stated in enumerate(self.prompts):
            try:
                if stated and (prompt := self._prompt(stated)):
                    prompts[index] = prompt
            except BadPrompt as error:
                raise bad_prompt(index, error) from None
        return prompts

    def items(self) -> list[Any]:
        """The input as a list of texts. An empty list is one empty list of tokens."""
        many = isinstance(self.input, list) and self.input and not isinstance(self.input[0], int)
        return list(self.input) if many else [self.input]


def _shown_fields() -> Iterator[tuple[str, Any]]:
    """Each field of a `Detection`, with a default where a caller may not see it."""
    for each in fields(Detection):
        annotation: Any = each.type
        if each.name not in DETAILS:
            yield each.name, (annotation, ...)
        elif each.default_factory is list:
            yield each.name, (annotation, [])
        else:
            yield each.name, (annotation | None, None)


def visible(result: Detection, verdict_only: bool) -> dict[str, Any]:
    """The fields of a result that a caller may see."""
    hidden = DETAILS if verdict_only else ()
    return {name: value for name, value in asdict(result).items() if name not in hidden}


_Result: Any = create_model("Result", **dict(_shown_fields()))


class WatermarkDetection(_Result):
    """A verdict-only server leaves the scores null and the spans empty."""

    object: Literal["watermark.detection"] = "watermark.detection"
    index: int | None = Field(description="Of the input; null for a pool.")
    report: str | None = Field(None, description="A compact JWS, if the server has a signing key.")


class DetectUsage(BaseModel):
    prompt_tokens: int
    total_tokens: int


class DetectResponse(BaseModel):
    object: Literal["list"] = "list"
    model: str
    data: list[WatermarkDetection]
    usage: DetectUsage
    pooled: WatermarkDetection | None = Field(None, description="If `pool` was asked for.")


class DetectErrorDetail(BaseModel):
    message: str
    type: str
    param: str | None
    code: str


class DetectError(BaseModel):
    error: DetectErrorDetail


class Unauthorized(BaseModel):
    """The 401 of `wepa serve`, where vLLM checks the API key before any route sees the call."""

    error: Literal["Unauthorized"]
