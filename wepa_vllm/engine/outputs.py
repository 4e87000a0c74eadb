"""Runner V1 keeps each request's output as a list. A context key's kernel needs an array."""

import numpy as np

from wepa_kernels.layout import I32


class OutputTable:
    """A row for each row of the batch, with the answer's token k in column k + 1."""

    def __init__(self, rows: int) -> None:
        self.tokens: I32 = np.zeros((rows, 256), np.int32)
        self._copied: dict[int, tuple[list[int], int]] = {}  # by row: which list, and how much

    def follow(self, row: int, continued: list[int], output: list[int]) -> None:
        """Bring a row up to date. Only a request that is new to it is copied in full."""
        start = 1 + len(continued)
        length = len(output)
        if start + length > self.tokens.shape[1]:
            wider = np.zeros((len(self.tokens), 2 * (start + length)), np.int32)
            wider[:, : self.tokens.shape[1]] = self.tokens
            self.tokens = wider
        known, copied = self._copied.get(row, (None, 0))
        # The last token is copied again, since vLLM may have taken it back and drawn another.
        first = max(min(copied, length) - 1, 0) if known is output else 0
        if known is not output:
            self.tokens[row, 1:start] = continued
        self.tokens[row, start + first : start + length] = output[first:]
        self._copied[row] = output, length
