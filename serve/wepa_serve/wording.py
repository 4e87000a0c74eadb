"""What the messages of several commands share."""

TRACES_ONLY = "traces_only"  # the code of a note that must stand beside its verdict


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun, such as "1 text" or "1,200 texts"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
