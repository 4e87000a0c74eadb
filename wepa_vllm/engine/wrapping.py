"""Wrapping one of vLLM's functions."""

import functools
from collections.abc import Callable
from typing import Any


def around(owner: object, name: str) -> Callable[[Callable[..., object]], None]:
    """Replace `owner.name` with the decorated function, which gets the original first."""
    original = getattr(owner, name)

    def replace(wrapper: Callable[..., object]) -> None:
        @functools.wraps(original)
        def call(*args: Any, **kwargs: Any) -> object:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, call)

    return replace
