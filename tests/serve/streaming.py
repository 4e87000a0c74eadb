import contextlib
import json
import socket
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


def stalled_connections_are_closed(url):
    """One that sends nothing, one with half its headers, and one with half of its second's."""
    request = b"GET /health HTTP/1.1\r\nHost: x\r\n"
    address = "127.0.0.1", int(url.rpartition(":")[2])
    with contextlib.ExitStack() as stack:
        stalled = [stack.enter_context(socket.create_connection(address, 120)) for _ in range(3)]
        _, first, second = stalled
        second.sendall(request + b"\r\n")
        assert second.recv(4096).startswith(b"HTTP/1.1 200")
        for connection in (first, second):
            connection.sendall(request)
        return all(connection.recv(4096) == b"" for connection in stalled)
