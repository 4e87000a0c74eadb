"""Asking the server for answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wepa_serve.auditing.prompts import Question
from wepa_serve.watching import headers
from wepa_vllm.internal import KeyEntry, ModelUnavailable
from wepa_vllm.internal.remote import Connection, Refused

VARIETY_QUESTION = Question("Give me an idea for a short story.")
VARIETY_TOKENS = 32


@dataclass(frozen=True)
class Request:
    name: str  # in the journal
    question: Question
    key: KeyEntry | None  # None asks for an unmarked answer
    max_tokens: int | None = None


@dataclass(frozen=True)
class Server:
    connection: Connection
    model: str
    sampling: Mapping[str, Any]

    def _body(self, request: Request) -> dict[str, Any]:
        body = {"model": self.model, **self.sampling, "return_token_ids": True}
        body["messages"] = [{"role": "user", "content": request.question.text}]
        if request.max_tokens:
            body["max_tokens"] = request.max_tokens
        if request.key is None:
            body["watermarking"] = False
        elif request.key.marks:  # under an imported key, vLLM marks by itself
            body["vllm_xargs"] = {"wepa_key": request.key.id}
        return body

    async def answer(self, request: Request) -> dict[str, Any]:
        """The text that a user would see, and what the server said of it; or else a `failure`.

        The text is empty where the model got no further than its reasoning.
        """
        try:
            response = await self.connection.send("v1/chat/completions", **self._body(request))
            choice = response.json()["choices"][0]
            message = choice["message"]
            text = message["content"] or ""
        except Refused as refusal:
            if refusal.response.status_code == 400:  # this is the operator's own request
                return {"failure": f"{refusal}: {refusal.response.text[:300]}", "is_refusal": True}
            return {"failure": str(refusal)}
        except ModelUnavailable as error:
            return {"failure": str(error)}
        except (ValueError, LookupError, TypeError):
            return {"failure": "the server does not answer as vLLM does"}
        return {
            "text": text,
            "status": response.headers.get(headers.STATUS, "not stated"),
            "sampling": response.headers.get(headers.SAMPLING),
            "token_ids": choice.get("token_ids"),
            "reasoned": bool(message.get("reasoning") or message.get("reasoning_content")),
            "finish_reason": choice.get("finish_reason"),
        }
