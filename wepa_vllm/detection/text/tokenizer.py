"""Tokenizing users' text the way the model wrote it, without importing transformers."""

import hashlib
import json
import os
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any, Protocol, TypeAlias

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.detection.text.traits import TraitTable


class TokenizerObject(Protocol):
    """A tokenizer of transformers, of `tokenizers` or of Mistral."""

    def encode(self, *args: Any, **kwargs: Any) -> Any: ...

    def decode(self, *args: Any, **kwargs: Any) -> Any: ...


TokenizerSource: TypeAlias = str | os.PathLike[str] | TokenizerObject


class TextTokenizer:
    """Wraps a model folder, a tokenizer's file, a hub name, or a tokenizer object."""

    def __init__(self, source: TokenizerSource) -> None:
        from tokenizers import Tokenizer

        from wepa_vllm.detection.text import tokenizer_files

        self._name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        # Libraries' tokenizers share no base class.
        loaded: Any = source if self._name is None else tokenizer_files.load(self._name)
        self._source = loaded
        fast: Any = getattr(self._source, "backend_tokenizer", self._source)
        self.fast = fast if isinstance(fast, Tokenizer) else None
        if self.fast is not None:
            if self._name is None:  # its settings change below, and its owner still uses it
                self.fast = tokenizer_files.as_published(source, fast)
            self.fast.no_truncation()
            self.fast.no_padding()
            self.fast.encode_special_tokens = True  # "<|im_end|>" in a text is only text
            self.vocabulary: int = self.fast.get_vocab_size()
        elif hasattr(self._source, "encode") and hasattr(self._source, "decode"):
            self.vocabulary = len(self._source)
        else:
            raise ValueError(f"a {type(source).__name__} is not a tokenizer")
        self.traits = TraitTable(self.vocabulary, self._piece)

    def __reduce__(self) -> tuple[type, tuple[object], dict[str, str | None]]:
        return TextTokenizer, (self.fast or self._source,), {"_name": self._name}

    @property
    def name(self) -> str:
        """What results call it: the name that it was given by, or else its fingerprint."""
        own = self._name or getattr(self._source, "name_or_path", None)
        return str(own or self.fingerprint or type(self._source).__name__)

    def gives_back(self, text: str, generated: Sequence[int]) -> bool:
        """Whether a text tokenizes to a run of the ids that were generated, as it was."""
        own, whole = (
            "".join(f" {token}" for token in ids) + " " for ids in (self.ids(text), generated)
        )
        return own in whole

    def encode(self, text: str) -> tuple[I64, I64]:
        """Token ids, and [tokens, 2] character offsets."""
        if self.fast is not None:
            # The batch call releases the GIL; the single one would stall the server's event loop.
            (encoding,) = self.fast.encode_batch([text], add_special_tokens=False)
            offsets = np.fromiter(chain.from_iterable(encoding.offsets), np.int64).reshape(-1, 2)
            return np.array(encoding.ids, np.int64), offsets
        ids = self.ids(text)
        return np.array(ids, np.int64), self._offsets(ids, len(text))

    def tokens(self, text: str) -> I64:
        """Token ids without offsets, which take a fifth less time."""
        if self.fast is None:
            return np.array(self.ids(text), np.int64)
        (encoding,) = self.fast.encode_batch_fast([text], add_special_tokens=False)
        return np.fromiter(encoding.ids, np.int64, len(encoding))

    def ids(self, short_text: str) -> list[int]:
        if self.fast is not None:
            return list(self.fast.encode(short_text, add_special_tokens=False).ids)
        return list(self._source.encode(short_text, add_special_tokens=False))

    def count(self, short_text: str) -> int:
        return len(self.ids(short_text))

    def count_long(self, text: str) -> int:
        """The number of tokens in a text. Other threads can run meanwhile."""
        if self.fast is None:
            return self.count(text)
        return len(self.fast.encode_batch_fast([text], add_special_tokens=False)[0])

    def markup(self, parts: Sequence[str]) -> list[int]:
        """Tokenize our own strings: a part that names a special token becomes that token."""
        named = [self.fast and self.fast.token_to_id(part) for part in parts]
        pairs = zip(parts, named, strict=True)
        return [
            token for part, special in pairs for token in ([special] if special else self.ids(part))
        ]

    def decode(self, ids: Sequence[int], named: bool = False) -> str:
        """The text of some ids. `named` shows special tokens too, if they have names."""
        known = [int(token) for token in ids if token < self.vocabulary]
        try:
            return str((self.fast or self._source).decode(known, skip_special_tokens=not named))
        except TypeError:  # it has no such argument
            return str(self._source.decode(known))

    @cached_property
    def _anchor(self) -> tuple[list[int], int]:
        ids = self.ids("a")
        return ids, len(self.decode(ids))

    def _piece(self, token: int) -> str:
        """A token's text as it reads after another: SentencePiece drops the first one's space."""
        before, size = self._anchor
        return self.decode([*before, token])[size:]

    def _offsets(self, ids: list[int], length: int) -> I64:
        """Work out offsets from the decoded text. Tokens that share a character share its place."""
        before = list[int]()
        size = 0
        offsets = np.zeros((len(ids), 2), np.int64)
        done = 0
        first = 0
        for last in range(len(ids)):
            piece = self.decode([*before, *ids[first : last + 1]])[size:]
            if not piece.endswith("\ufffd") or last - first >= 16 or last == len(ids) - 1:
                offsets[first : last + 1] = done, done + len(piece)
                done = done + len(piece)
                first = last + 1
                before, size = self._anchor
        return offsets * length // max(1, done)  # exact, unless the tokenizer changes the text

    @cached_property
    def fingerprint(self) -> str | None:
        """A hash of the base vocabulary, which gives noise its meaning; None if it is hidden."""
        if self.fast is not None:
            vocabulary = self.fast.get_vocab(with_added_tokens=False)
            content = json.dumps(sorted(vocabulary, key=vocabulary.get))
        elif hasattr(self._source, "pieces"):
            content = json.dumps(self._source.pieces())
        else:
            return None
        return "tk-" + hashlib.sha256(content.encode()).hexdigest()[:16]
