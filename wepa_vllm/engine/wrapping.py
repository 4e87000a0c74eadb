"""Wrapping one of vLLM's functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


class Mismatch(Exception):
    """vLLM's function is not the one that its wrapper was written for."""


def _leading(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]


def around(owner: object, name: str) -> Callable[[Callable[..., object]], None]:
    """Replace `owner.name` with the decorated function, which gets the original first.

    The parameters that the wrapper names must be the original's first ones, and if it takes no
    others, all of them.
    """

    def replace(wrapper: Callable[..., object]) -> None:
        original = getattr(owner, name)
        wanted = _leading(wrapper)[1:]
        found = _leading(original)
        if found[: len(wanted) if inspect.getfullargspec(wrapper).varargs else None] != wanted:
            raise Mismatch(f"{original.__qualname__} takes {found}, where {wanted} was expected")

        @functools.wraps(original)
        def call(*args: Any, **kwargs: Any) -> object:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, call)

    return replace
