"""Calls to another server, which are tried again while it says that it is busy."""

import asyncio
import contextlib
import math
import threading
import time
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import tenacity

from wepa_vllm.detection.models.protocol import ModelUnavailable

_BUSY = (429, 502, 503, 504)
_BACK_OFF = tenacity.wait_exponential(multiplier=0.25, max=8)  # seconds
_REST_SECONDS = 5  # after a call ran out of time, so that each of many texts does not wait its own
_LONGEST_REST = 300


class Refused(ModelUnavailable):
    def __init__(self, response: httpx.Response) -> None:
        # Not its message, which may quote the user's text or the server's settings.
        advice = "; check its API key" if response.status_code in (401, 403) else ""
        super().__init__(f"the model's server answered with status {response.status_code}{advice}")
        self.response = response


def _root(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ValueError("the model's URL must look like http://host:8000")
    if parsed.userinfo or parsed.query:
        raise ValueError("the model's URL must hold no secret; give its API key in a file")
    return parsed.copy_with(path=parsed.path.rstrip("/").removesuffix("/v1") + "/")


def _retry_after(response: httpx.Response) -> float:
    """The seconds that a server asks us to wait, as a number or as a date; 0 if it does not."""
    stated = response.headers.get("retry-after", "").strip()
    if stated.isdecimal():
        return float(stated)
    with contextlib.suppress(ValueError):
        return max(0, parsedate_to_datetime(stated).timestamp() - time.time())
    return 0


def _pause(state: tenacity.RetryCallState) -> float:
    assert state.outcome is not None
    return max(_BACK_OFF(state), _retry_after(state.outcome.result()))


class Connection:
    def __init__(self, url: str, api_key: str | None, seconds: float) -> None:
        """Prepare calls to a server. `seconds` is the wait for one, with all its tries."""
        if api_key and not (api_key.isascii() and api_key.isprintable()):
            raise ValueError("the model's API key must be one line of ASCII")
        if not 0 < seconds < math.inf:
            raise ValueError("the model's timeout must be a number of seconds above 0")
        self._seconds = seconds
        self._resting_until = 0.0
        self._why_resting = ""
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self._http = httpx.AsyncClient(base_url=_root(url), headers=headers, timeout=None)
        self._retrying = tenacity.AsyncRetrying(
            retry=tenacity.retry_if_result(lambda response: response.status_code in _BUSY),
            wait=_pause,
            stop=tenacity.stop_before_delay(seconds),
            retry_error_callback=lambda state: state.outcome and state.outcome.result(),
        )
        self.loop = asyncio.new_event_loop()  # on which to run `call`
        threading.Thread(target=self.loop.run_forever, name="wepa-remote", daemon=True).start()

    def _rest(self, why: str, seconds: float = 0) -> ModelUnavailable:
        self._resting_until = time.monotonic() + min(max(seconds, _REST_SECONDS), _LONGEST_REST)
        self._why_resting = why
        return ModelUnavailable(why)

    async def call(self, route: str, **body: Any) -> Any:
        return (await self.send(route, **body)).json()

    async def send(self, route: str, **body: Any) -> httpx.Response:
        """The answer to a POST, or with no body to a GET. Trouble raises ModelUnavailable."""
        if time.monotonic() < self._resting_until:
            raise ModelUnavailable(self._why_resting)
        try:
            async with asyncio.timeout(self._seconds):
                response: httpx.Response = await self._retrying.copy()(
                    self._http.request, "POST" if body else "GET", route, json=body or None
                )
        except TimeoutError:
            raise self._rest("the model's server did not answer in time") from None
        except httpx.HTTPError as error:
            problem = f"the model's server cannot be reached ({type(error).__name__})"
            raise ModelUnavailable(problem) from None
        if response.status_code in _BUSY:
            raise self._rest(str(Refused(response)), _retry_after(response))
        if not response.is_success:
            raise Refused(response)
        return response
