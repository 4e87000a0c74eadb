"""A proxy on loopback that stands in front of a real server, and misbehaves when told to.

It also seeds each chat. An audit sends no seeds, so its tests would otherwise rest on chance.
"""

import contextlib
import itertools
import json
import threading
import time
import zlib
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from scripts.server import http


class Gateway(ThreadingHTTPServer):
    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream = upstream
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.refusals = []  # (status, headers) for the next completions
        self.chats = 0
        self.failing_chats = set()  # by their numbers
        self.more = lambda body: {}  # what to add to a chat
        self.garble = lambda content: content  # what becomes of the answer to a POST
        self.hidden_routes = set()
        self.hidden_models = set()
        self.asked = []  # (when, model) of each completion
        self.bodies = []  # (route, body) of each POST, as it came
        self._seeds = defaultdict(itertools.count)

    def seed_for(self, chat):
        """Equal chats get a run of seeds, so the order of arrival changes no set of replies.

        Each prompt has its own run, or the unmarked answers to all would share their noise.
        """
        first = zlib.crc32(json.dumps(chat["messages"]).encode())
        return first + next(self._seeds[json.dumps(chat, sort_keys=True)])


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, headers=(), content=b"{}"):
        self.send_response(status)
        for name, value in dict(headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def do_GET(self):
        if self.path in self.server.hidden_routes:
            return self.answer(404)
        reply = http.get(self.server.upstream + self.path)
        if self.path == "/metrics":
            return self.answer(reply.status_code, content=reply.content)
        body = reply.json()
        if self.path == "/v1/models":
            body["data"] = [m for m in body["data"] if m["id"] not in self.server.hidden_models]
        return self.answer(200, content=json.dumps(body).encode())

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.bodies.append((self.path, dict(body)))
        if self.path == "/v1/completions":
            self.server.asked.append((time.monotonic(), body["model"]))
            if self.server.refusals:
                return self.answer(*self.server.refusals.pop(0))
        if self.path == "/v1/chat/completions":
            body |= self.server.more(body)
            self.server.chats += 1
            if self.server.chats in self.server.failing_chats:
                return self.answer(500)
            body["seed"] = self.server.seed_for(body)
        if body["model"] in self.server.hidden_models:
            return self.answer(404)
        reply = http.post(self.server.upstream + self.path, json=body)
        ours = {name: value for name, value in reply.headers.items() if "wepa" in name}
        return self.answer(reply.status_code, ours, self.server.garble(reply.content))


@contextlib.contextmanager
def in_front_of(upstream):
    with Gateway(upstream) as gateway:
        threading.Thread(target=gateway.serve_forever, daemon=True).start()
        try:
            yield gateway
        finally:
            gateway.shutdown()
