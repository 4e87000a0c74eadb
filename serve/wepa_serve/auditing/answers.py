"""Asking the server for an answer."""

import contextlib
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import httpx

from wepa_serve.auditing import routes
from wepa_serve.auditing.questions import Question
from wepa_serve.auditing.routes import Answer, Body, Call
from wepa_serve.watching import headers
from wepa_vllm.internal.keys import KeyEntry
from wepa_vllm.internal.models import ModelUnavailable
from wepa_vllm.internal.remote import Connection, Refused

PLAIN_TOKENS = 400  # the limit for a plain prompt, which has none of its own
NOT_STATED = "not stated"  # the status of a reply without our header
VARIETY_QUESTION = Question.plain("Give me an idea for a short story.", "the question for variety")
VARIETY_TOKENS = 32
_REFUSALS = 400, 413, 422  # the request itself is at fault, so another try would not help


@dataclass(frozen=True)
class Request:
    name: str  # in the journal
    question: Question
    key: KeyEntry | None  # None asks for an unmarked answer
    max_tokens: int | None = None
    number: int = 0  # among the answers under its key


def _explanation(response: httpx.Response) -> str:
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return str(response.json()["error"]["message"])[:300]
    return response.text[:300]


@dataclass(frozen=True)
class Server:
    connection: Connection
    model: str
    sampling: Mapping[str, Any]  # from the flags, which overrule a request's own settings

    def body(self, request: Request) -> Body:
        question = request.question
        call = Call(question.call.route, {**question.call.body, **self.sampling})
        default = None if question.is_logged else PLAIN_TOKENS
        if limit := request.max_tokens or self.sampling.get("max_tokens", default):
            call = call.with_limit(limit)
        body: Body = call.body | {"model": self.model}
        body |= {"store": False} if call.route == routes.RESPONSES else {"return_token_ids": True}

        # The key is the audit's choice. An opt-out stays, since such traffic leaves unmarked.
        arguments = dict(body.pop("vllm_xargs", {}))
        arguments.pop("wepa_key", None)
        if request.key is None:
            body["watermarking"] = False
            # Under a seed that a client always sends, all unmarked answers would share their luck.
            body.pop("seed", None)
        elif request.key.marks:  # under an imported key, vLLM marks by itself
            arguments["wepa_key"] = request.key.id
            has_main_lane = getattr(request.key.automaton.shape, "main_lane", False)
            if has_main_lane and question is not VARIETY_QUESTION:
                # The server would take a replayed prompt for a repeat, and give it a spare lane.
                body["cache_salt"] = secrets.token_hex(16)
        return body | ({"vllm_xargs": arguments} if arguments else {})

    async def answer(self, request: Request) -> Answer:
        """The text and tool calls of the reply, and what the server said of it; or a `failure`.

        The text is empty where the model got no further than its reasoning. A failure that is a
        refusal has the server's `explanation`, which may quote the request.
        """
        route = request.question.call.route
        try:
            response = await self.connection.send(route, **self.body(request))
            answer = routes.answer_in(response.json(), route, request.number)
        except Refused as refusal:
            if refusal.response.status_code in _REFUSALS:
                return {"failure": str(refusal), "explanation": _explanation(refusal.response)}
            return {"failure": str(refusal)}
        except ModelUnavailable as error:
            return {"failure": str(error)}
        except (ValueError, LookupError, TypeError, AttributeError):
            return {"failure": "the server does not answer as vLLM does"}
        return answer | {
            "status": response.headers.get(headers.STATUS, NOT_STATED),
            "sampling": response.headers.get(headers.SAMPLING),
        }
