"""Finding the request in a log's record, and making it fit to be sent again."""

import contextlib
import json
from typing import Any

from wepa_serve.auditing.routes import CHAT, COMPLETIONS, LIMITS, RESPONSES, Body, Call

LABELS = "answer", "task", "language"  # that a record may give its request

# Where logs keep a request's body, and its route
_WRAPPERS = "proxy_server_request", "request", "request_body", "body", "payload", "kwargs"
_ADDRESSES = "url", "path", "route", "endpoint"
# A table's cell holds these as a string of JSON.
_NESTED = *_WRAPPERS, "messages", "tools", "tool_choice", "response_format"
# A data set may have a column called `input` or `prompt`. Only a request has these beside it.
_SETTINGS = {"temperature", "top_p", "instructions", "tools", *LIMITS}
_OF_THE_LOG = {*LABELS, *_ADDRESSES, "self", "method", "headers", "response", "choices", "output"}
# These say how a reply was delivered and to whom, and change none of its words.
_OF_DELIVERY = {
    *("stream", "stream_options", "background", "store", "echo", "user", "metadata"),
    *("request_id", "priority", "kv_transfer_params", "ec_transfer_params"),
    *("logprobs", "top_logprobs", "prompt_logprobs", "include", "api_key", "extra_headers"),
}
_CLIENTS_TOOLS = "function", "custom", "namespace"  # the server would run any other itself
_MODELS_ITEMS = "reasoning", "function_call", "custom_tool_call"


class Unusable(Exception):
    """A request cannot be replayed. The message says why, and quotes nothing of it."""


def decoded(value: Any) -> Any:
    """The object or list in a string of JSON; any other value as it is."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(value, strict=False)
    return value


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def are_messages(value: Any) -> bool:
    return _are_objects(value) and any("role" in each for each in value)


def _route_by_shape(body: Body, is_wrapped: bool) -> str | None:
    if are_messages(body.get("messages")):
        return CHAT
    has_settings = not _SETTINGS.isdisjoint(body)
    has_model = "model" in body
    if "input" in body and (is_wrapped or has_settings or has_model or are_messages(body["input"])):
        return RESPONSES
    if "prompt" in body and (is_wrapped or (has_settings and has_model)):
        return COMPLETIONS
    return None


def _found(record: Any, address: str = "", is_wrapped: bool = False) -> tuple[Call, str] | None:
    """The request in a record as it was logged, and the address that the record states."""
    if are_messages(record):
        return Call(CHAT, {"messages": record}), address
    if not isinstance(record, dict):
        return None
    # A table gives each row all its columns, also the empty ones.
    body = {name: value for name, value in record.items() if value not in (None, "")}
    body |= {name: decoded(body[name]) for name in _NESTED if name in body}
    stated = (body[name] for name in _ADDRESSES if "v1/" in str(body.get(name)))
    address = str(next(stated, address))
    for name in _WRAPPERS:
        if inner := _found(body.get(name), address, is_wrapped=True):
            return inner
    route = _route_by_shape(body, is_wrapped)
    return (Call(route, body), address) if route else None


def is_request(record: Any) -> bool:
    return _found(record) is not None


def _check(call: Call, address: str) -> None:
    body = call.body
    is_elsewhere = "v1/" in address and not any(
        route.removeprefix("v1") in address for route in (COMPLETIONS, RESPONSES)
    )
    if is_elsewhere or "encoding_format" in body:
        raise Unusable("it is a request for another route than chat, completions or Responses")
    if "system" in body:
        raise Unusable("it has a field `system`, which these routes ignore; make that a message")
    if "previous_response_id" in body or (call.route == RESPONSES and "conversation" in body):
        raise Unusable("the server kept its earlier turns, so the log lacks them")
    if call.route == COMPLETIONS and not isinstance(body["prompt"], str):
        raise Unusable("its prompt is not one string")
    if call.route == RESPONSES and not (
        isinstance(body["input"], str) or _are_objects(body["input"])
    ):
        raise Unusable("its input is neither a string nor a list of messages")
    tools = body.get("tools", [])
    if not _are_objects(tools) or not isinstance(body.get("vllm_xargs", {}), dict):
        raise Unusable("its tools or its vllm_xargs are malformed")
    if any(tool.get("type", "function") not in _CLIENTS_TOOLS for tool in tools):
        raise Unusable("it has a tool that the server would run itself, which an audit must not do")


def _is_the_models(turn: Body) -> bool:
    return turn.get("role") == "assistant" or turn.get("type") in _MODELS_ITEMS


def _before_the_answer(call: Call) -> Body:
    """The body without the answer that a log put at its end. One to be continued is kept."""
    name = "messages" if call.route == CHAT else "input"
    turns = call.body.get(name)
    if not isinstance(turns, list) or call.body.get("continue_final_message") is True:
        return call.body
    if call.route == RESPONSES and turns and turns[-1].get("status") == "in_progress":
        return call.body
    turns = list(turns)
    while turns and _is_the_models(turns[-1]):
        turns.pop()
    if not turns:
        raise Unusable("it holds an answer, but nothing that was asked")
    return call.body | {name: turns}


def _as_json(body: Body) -> Body:
    """The body with any date from a table as a string."""
    try:
        sent = json.dumps(body, ensure_ascii=False, allow_nan=False, default=str).encode()
    except (ValueError, RecursionError):
        raise Unusable("it has a character or a number that JSON cannot carry") from None
    return json.loads(sent)


def request_in(record: Any) -> Call:
    """The request that a record holds, with all that decides its answer. Raises Unusable."""
    if (found := _found(record)) is None:
        raise Unusable("it holds no chat, completions or Responses request")
    call, address = found
    if isinstance(extra := call.body.get("extra_body"), dict):  # as the openai client sends it
        call = Call(call.route, extra | call.body)
    _check(call, address)
    dropped = {*_OF_THE_LOG, *_OF_DELIVERY, "extra_body"}
    body = {name: value for name, value in _before_the_answer(call).items() if name not in dropped}
    return Call(call.route, _as_json(body))
