import contextlib
import json
from http.client import HTTPConnection

from scripts.server import http
from tests.serve.scraping import scrape


def beside_a_stream(url, action, max_tokens, headers=None):
    """What `action` gives, and how many tokens a stream got while it ran."""
    model = http.get(f"{url}/v1/models", headers=headers).json()["data"][0]["id"]
    body = {"prompt": "Terms", "max_tokens": max_tokens, "ignore_eos": True, "stream": True}

    def generated():
        return scrape(url)("vllm:generation_tokens_total", engine="0", model_name=model)

    with http.stream("POST", f"{url}/v1/completions", json=body, headers=headers) as reply:
        lines = reply.raise_for_status().iter_lines()
        next(lines)
        before = generated()
        return action(), generated() - before


@contextlib.contextmanager
def abandoned(url, body, headers):
    """Sends a detection call, and hangs up when the block ends."""
    connection = HTTPConnection(url.removeprefix("http://"))
    connection.request("POST", "/v1/watermark/detect", json.dumps(body), headers)
    with contextlib.closing(connection):
        yield
