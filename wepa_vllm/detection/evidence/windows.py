"""Cutting a long text into overlapping parts, so that its length does not bound the memory."""

# Any 1,024 tokens in a row lie whole in one part.
SIZE = 4096
STRIDE = 3072


def parts(length: int) -> list[slice]:
    begins = range(0, max(1, length - SIZE + STRIDE), STRIDE)
    return [slice(begin, begin + SIZE) for begin in begins]
