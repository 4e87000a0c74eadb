"""How the header that chooses a key gets from the HTTP request to admission."""

from contextvars import ContextVar

# All that the request under way has of it, or None where no HTTP request is under way
values: ContextVar[list[str] | None] = ContextVar("wepa_key_header", default=None)
