"""The routes on which a request can be replayed, and how their bodies and replies differ."""

from dataclasses import dataclass
from typing import Any

from wepa_vllm.internal import Prompt, prompt_from

Body = dict[str, Any]
Answer = dict[str, Any]  # as the journal has it

CHAT = "v1/chat/completions"
COMPLETIONS = "v1/completions"
RESPONSES = "v1/responses"
LIMITS = "max_tokens", "max_completion_tokens", "max_output_tokens"
_PROMPT_FIELDS = "messages", "prompt", "input", "instructions", "documents", "tools"


@dataclass(frozen=True)
class Call:
    """A request to one of the routes."""

    route: str
    body: Body

    @property
    def prompt_fields(self) -> Body:
        """What the model reads, without the settings."""
        return {name: self.body[name] for name in _PROMPT_FIELDS if name in self.body}

    @property
    def asks_for_json(self) -> bool:
        text = self.body.get("text")
        wanted = text.get("format") if isinstance(text, dict) else self.body.get("response_format")
        is_json = isinstance(wanted, dict) and str(wanted.get("type")).startswith("json")
        return is_json or "structured_outputs" in self.body

    def prompt(self) -> Prompt | None:
        """The prompt as a detector takes it. It may raise BadPrompt."""
        body = self.body
        if self.route == COMPLETIONS:
            return prompt_from(body["prompt"])
        if self.route == RESPONSES:
            body = _as_chat(body)
        return prompt_from(
            body["messages"],
            body.get("tools"),
            body.get("chat_template_kwargs"),
            body.get("continue_final_message") is True,
        )

    def with_limit(self, tokens: int) -> "Call":
        """The same request with this limit on its answer, in place of any other."""
        others = {name: value for name, value in self.body.items() if name not in LIMITS}
        name = "max_output_tokens" if self.route == RESPONSES else "max_tokens"
        return Call(self.route, others | {name: tokens})


def chat_of(message: str) -> Call:
    return Call(CHAT, {"messages": [{"role": "user", "content": message}]})


def _as_message(item: Body) -> Body | None:
    """An item of a Responses input as a chat's message. Earlier reasoning is none."""
    if item.get("type") == "function_call":
        function = {"name": item.get("name"), "arguments": item.get("arguments")}
        call = {"id": item.get("call_id"), "type": "function", "function": function}
        return {"role": "assistant", "content": "", "tool_calls": [call]}
    if item.get("type") == "function_call_output":
        return {"role": "tool", "tool_call_id": item.get("call_id"), "content": item.get("output")}
    return {"role": item["role"], "content": item.get("content")} if "role" in item else None


def _as_chat(body: Body) -> Body:
    """The prompt of a Responses request in a chat's fields, which vLLM can render for us."""
    items = body["input"]
    if isinstance(items, str):
        items = [{"role": "user", "content": items}]
    if instructions := body.get("instructions"):
        items = [{"role": "system", "content": instructions}, *items]
    tools = [{"type": "function", "function": tool} for tool in body.get("tools", ())]
    return body | {"messages": list(filter(None, map(_as_message, items))), "tools": tools}


def _of_choice(choice: Body) -> Answer:
    message = choice["message"] if "message" in choice else {"content": choice["text"]}
    return {
        "text": message["content"] or "",
        "calls": [call["function"]["arguments"] for call in message.get("tool_calls") or ()],
        "token_ids": choice.get("token_ids"),
        "reasoned": bool(message.get("reasoning") or message.get("reasoning_content")),
        "finish_reason": choice.get("finish_reason"),
    }


def _of_response(reply: Body) -> Answer:
    items = reply["output"]
    parts = [part for item in items if item["type"] == "message" for part in item["content"]]
    calls = [item for item in items if item["type"] in ("function_call", "custom_tool_call")]
    return {
        "text": "".join(part.get("text", "") for part in parts),
        "calls": [call.get("arguments") or call.get("input", "") for call in calls],
        "token_ids": None,
        "reasoned": any(item["type"] == "reasoning" for item in items),
        "finish_reason": "length" if reply.get("status") == "incomplete" else "stop",
    }


def answer_in(reply: Body, route: str, number: int) -> Answer:
    """The text and the tool calls of a reply.

    Where a request asks for several samples, `number` picks one. The first alone would not do, as
    the later ones may carry less of the mark.
    """
    if route == RESPONSES:
        return _of_response(reply)
    choices = reply["choices"]
    return _of_choice(choices[number % max(len(choices), 1)])
