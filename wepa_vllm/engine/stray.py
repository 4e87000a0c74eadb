"""Finding our arguments where vLLM would ignore them, so that the wrong key would mark."""

_ARGUMENTS = "wepa", "wepa_key"


def _ours(fields: object) -> list[str]:
    return [name for name in _ARGUMENTS if isinstance(fields, dict) and name in fields]


def problem(body: object) -> str | None:
    """What is misplaced in a request's parsed body, if anything."""
    if not isinstance(body, dict):
        return None
    # OpenAI's client merges `extra_body` into the body, but some others send it as it is.
    extra = body.get("extra_body")
    inner = extra.get("vllm_xargs") if isinstance(extra, dict) else None
    places = {
        "at the top level": _ours(body),
        "inside a literal `extra_body`": _ours(extra) + _ours(inner),
    }
    for place, names in places.items():
        for name in names:
            right = f'"vllm_xargs": {{"{name}": ...}}'
            return f"`{name}` has no effect {place}; send {right} as a member of the body"
    return None
