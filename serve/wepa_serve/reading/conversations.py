"""What a model wrote, in the shapes of APIs, logs and chat exports."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from wepa_vllm.internal import BadPrompt, Prompt, prompt_from

Message = dict[str, Any]
_ROLES = {"gpt": "assistant", "model": "assistant", "bot": "assistant", "ai": "assistant"}
_ROLES |= {"chatgpt": "assistant", "human": "user"}
_TURNS = ("messages", "conversations", "conversation", "chat_messages", "turns")
_REQUESTS = ("request", "messages", "prompt", "input", "instruction")
_RESPONSES = ("response", "completion", "output", "answer")
_REASONING = ("reasoning", "reasoning_content", "thinking")
_MAX_HISTORY = 200  # turns in a prompt; the model sees fewer, and each answer has its own copy


@dataclass(frozen=True)
class Answer:
    text: str
    label: str = ""  # for all but what the user saw
    prompt: Prompt | None = None
    turn: int = 0  # the texts of one message share it


def _dicts(value: Any) -> list[Message]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def as_object(value: Any) -> Message:
    """The object, also if it was logged as a string of JSON."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        with contextlib.suppress(ValueError, RecursionError):
            value = json.loads(value, strict=False)
    return value if isinstance(value, dict) else {}


def joined(content: Any) -> str | None:
    """A message's content as one string, if it has any text."""
    if isinstance(content, dict):
        content = content.get("parts", content.get("text"))
    if not isinstance(content, list):
        return content if isinstance(content, str) else None
    texts = [part.get("text") if isinstance(part, dict) else part for part in content]
    kept = [text for text in texts if isinstance(text, str)]
    return "".join(kept) if kept else None


def _role(message: Message) -> str | None:
    role = message.get("role") or message.get("from") or message.get("sender")
    role = role or as_object(message.get("author")).get("role")
    return _ROLES.get(role.lower(), role.lower()) if isinstance(role, str) else None


def _content(message: Message) -> Any:
    return next((message[name] for name in ("content", "value", "text") if name in message), None)


def _arguments(call: Message) -> str:
    """A tool call's arguments as JSON, which is how the model wrote them."""
    found = as_object(call.get("function", call)).get("arguments", call.get("input"))
    return found if isinstance(found, str) else json.dumps(found, ensure_ascii=False, default=str)


def _texts_of(message: Message) -> Iterator[Answer]:
    """All that the model wrote in one message, or in one item of a Responses output."""
    content = _content(message)
    if message.get("type") == "reasoning":
        thoughts = [joined(content), joined(message.get("summary"))]
    else:
        thoughts = [joined(message.get(name)) for name in _REASONING]
        if (text := joined(content)) is not None:
            yield Answer(text)
    thoughts += [joined(part.get("thinking")) for part in _dicts(content)]
    thoughts += [joined(each.get("content")) for each in _dicts(as_object(content).get("thoughts"))]
    yield from (Answer(text, "reasoning") for text in dict.fromkeys(thoughts) if text)
    if refusal := joined(message.get("refusal")):
        yield Answer(refusal, "refusal")

    calls = _dicts(message.get("tool_calls")) + _dicts([message.get("function_call")])
    parts = [message, *_dicts(content)]
    calls += [part for part in parts if part.get("type") in ("function_call", "tool_use")]
    for number, call in enumerate(calls, 1):
        yield Answer(_arguments(call), f"tool call {number}" if len(calls) > 1 else "tool call")


def _as_openai(message: Message) -> Message:
    if isinstance(message.get("role"), str) and "parentId" not in message:
        return message
    return {"role": _role(message), "content": joined(_content(message)) or ""}


def _prompt(request: Message, earlier: list[Message] | None = None) -> Prompt | None:
    messages = _dicts(request.get("messages")) if earlier is None else earlier[-_MAX_HISTORY:]
    asked = request.get("input")
    if earlier is None and not messages and asked:  # the Responses API
        items = [{"role": "user", "content": asked}] if isinstance(asked, str) else _dicts(asked)
        system = request.get("instructions")
        messages = [{"role": "system", "content": system}] if isinstance(system, str) else []
        messages += [item for item in items if "role" in item]
    with contextlib.suppress(BadPrompt):
        if not messages:
            return prompt_from(request.get("prompt"))
        return prompt_from(
            list(map(_as_openai, messages)),
            request.get("tools"),
            request.get("chat_template_kwargs"),
            earlier is None and request.get("continue_final_message") is True,
        )
    return None


def _of_turns(record: Message, turns: list[tuple[Message, list[Message]]]) -> list[Answer]:
    """The assistant's texts, from each message with those that came before it."""
    return [
        replace(answer, prompt=_prompt(record, earlier), turn=number)
        for number, (message, earlier) in enumerate(turns)
        for answer in _texts_of(message)
    ]


def _of_list(record: Message, messages: list[Message]) -> list[Answer]:
    places = [n for n, message in enumerate(messages) if _role(message) == "assistant"]
    turns = [(messages[n], messages[max(0, n - _MAX_HISTORY) : n]) for n in places]
    return _of_turns(record, turns)


def _of_tree(record: Message, nodes: Message) -> list[Answer]:
    """ChatGPT and Open WebUI keep each branch of a chat, as nodes that name their parents."""

    def message_of(node: Message) -> Message:
        return as_object(node.get("message", node))

    def before(node: Message) -> list[Message]:
        path: list[Message] = []
        for _ in range(_MAX_HISTORY):
            node = as_object(nodes.get(str(node.get("parent", node.get("parentId")))))
            if not node:
                break
            path.append(message_of(node))
        return [each for each in reversed(path) if _role(each) and joined(_content(each))]

    own = [node for node in _dicts(list(nodes.values())) if _role(message_of(node)) == "assistant"]
    return _of_turns(record, [(message_of(node), before(node)) for node in own])


def _of_response(body: Message) -> list[Answer] | None:
    """The texts in an API's answer."""
    choices = _dicts(body.get("choices"))
    if any("message" in each or "text" in each for each in choices):
        messages = [as_object(each.get("message", each)) for each in choices]
    elif body.get("object") == "response":
        messages = _dicts(body.get("output"))
    elif _role(as_object(body.get("message"))) == "assistant":  # Ollama
        messages = [as_object(body["message"])]
    elif body.get("role") == "assistant":
        messages = [body]
    else:
        return None
    return [replace(a, turn=n) for n, message in enumerate(messages) for a in _texts_of(message)]


def _of_exchange(record: Message) -> list[Answer] | None:
    """A response by itself, or logged beside its request."""
    found = _of_response(record)
    for name in (*_RESPONSES, "body"):
        response = as_object(record.get(name))
        if found is None:
            found = _of_response(as_object(response.get("body", response)))
    if found is None and any(name in record for name in _REQUESTS):
        plain = [record[name] for name in _RESPONSES if isinstance(record.get(name), str)]
        found = [Answer(text, turn=number) for number, text in enumerate(plain)] or None
    if found is None:
        return [] if "custom_id" in record and "response" in record else None  # a failed Batch call
    request = as_object(record.get("request", record))
    prompt = _prompt(as_object(request.get("body", request)) or request)
    return [replace(answer, prompt=prompt) for answer in found]


def answers(value: Any) -> list[Answer] | None:
    """What the assistant wrote, each text with its prompt; None for a record of another shape."""
    if not isinstance(value, dict):
        return None
    if (found := _of_exchange(value)) is not None:
        return found
    chat = as_object(value.get("chat")) or value
    nodes = as_object(value.get("mapping")) or as_object(
        as_object(chat.get("history")).get("messages")
    )
    if found := _of_tree(value, nodes):
        return found
    for name in _TURNS:
        messages = _dicts(chat.get(name))
        if any(_role(each) in ("assistant", "user", "system") for each in messages):
            return _of_list(value, messages)
    return None
