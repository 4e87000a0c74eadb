"""Tokenizing users' text the way the model wrote it, without importing transformers."""

import hashlib
import json
import os
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.detection.text.traits import TraitTable

_FILES = "tokenizer.json", "tekken.json"


class TokenizerObject(Protocol):
    """A tokenizer of transformers, of `tokenizers` or of Mistral."""

    def encode(self, *args: Any, **kwargs: Any) -> Any: ...

    def decode(self, *args: Any, **kwargs: Any) -> Any: ...


TokenizerSource: TypeAlias = str | os.PathLike[str] | TokenizerObject


class _Tekken:
    """Mistral's own format, with the methods of a transformers tokenizer."""

    def __init__(self, path: Path) -> None:
        from mistral_common.tokens.tokenizers.tekken import Tekkenizer

        self._inner = Tekkenizer.from_file(path)

    def __len__(self) -> int:
        return int(self._inner.n_words)

    def encode(self, text: str, add_special_tokens: bool) -> list[int]:
        return list(self._inner.encode(text, bos=add_special_tokens, eos=False))

    def decode(self, ids: list[int]) -> str:
        """The text of the ids. `named` shows special tokens too, where they have names."""
        return str(self._inner.decode(ids))


def _find(name: str) -> Path:
    path = Path(name)
    if path.is_dir():
        return next((path / file for file in _FILES if (path / file).exists()), path / _FILES[0])
    if path.exists():
        return path
    from huggingface_hub import hf_hub_download

    for file in _FILES:
        try:
            return Path(hf_hub_download(name, file))
        except Exception as error:
            failure = error
    raise ValueError(
        f"cannot load tokenizer {name}: it is no local path, and the Hugging Face hub "
        f"gave no tokenizer.json for it ({type(failure).__name__})"
    ) from failure


def _load(name: str) -> object:
    from tokenizers import Tokenizer

    path = _find(name)
    try:
        return _Tekken(path) if "tekken" in path.name else Tokenizer.from_file(os.fspath(path))
    except ImportError:
        problem = "needs Mistral's library: pip install mistral-common"
    except Exception:  # tokenizers raises a bare Exception
        # Its message may quote the file, and a key file is easily passed here by mistake.
        problem = "is not a tokenizer.json" if path.exists() else "does not exist"
    raise ValueError(f"cannot load tokenizer {name}: {path} {problem}")


class TextTokenizer:
    """Wraps a model folder, tokenizer.json, tekken.json, hub name, or tokenizer object."""

    def __init__(self, source: TokenizerSource) -> None:
        from tokenizers import Tokenizer

        # Libraries' tokenizers share no base class.
        loaded: Any = _load(os.fspath(source)) if isinstance(source, str | os.PathLike) else source
        self._source = loaded
        fast: Any = getattr(self._source, "backend_tokenizer", self._source)
        self.fast = fast if isinstance(fast, Tokenizer) else None
        if self.fast is not None:
            if self._source is source:  # its settings change below, and its owner still uses it
                self.fast = Tokenizer.from_str(fast.to_str())
            self.fast.no_truncation()
            self.fast.no_padding()
            self.fast.encode_special_tokens = True  # "<|im_end|>" in a text is only text
            self.vocabulary: int = self.fast.get_vocab_size()
        elif hasattr(self._source, "encode") and hasattr(self._source, "decode"):
            self.vocabulary = len(self._source)
        else:
            raise ValueError(f"a {type(source).__name__} is not a tokenizer")
        self.traits = TraitTable(self.vocabulary, self._piece)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return TextTokenizer, (self._source,)

    def encode(self, text: str) -> tuple[I64, I64]:
        """Token ids, and [tokens, 2] character offsets."""
        if self.fast is not None:
            # The batch call releases the GIL; the single one would stall the server's event loop.
            (encoding,) = self.fast.encode_batch([text], add_special_tokens=False)
            offsets = np.fromiter(chain.from_iterable(encoding.offsets), np.int64).reshape(-1, 2)
            return np.array(encoding.ids, np.int64), offsets
        ids = self.ids(text)
        return np.array(ids, np.int64), self._offsets(ids, len(text))

    def ids(self, short_text: str) -> list[int]:
        if self.fast is not None:
            return list(self.fast.encode(short_text, add_special_tokens=False).ids)
        return list(self._source.encode(short_text, add_special_tokens=False))

    def count(self, short_text: str) -> int:
        return len(self.ids(short_text))

    def markup(self, parts: Sequence[str]) -> list[int]:
        """Tokenize our own strings: a part that names a special token becomes that token."""
        named = [self.fast and self.fast.token_to_id(part) for part in parts]
        pairs = zip(parts, named, strict=True)
        return [
            token for part, special in pairs for token in ([special] if special else self.ids(part))
        ]

    def decode(self, ids: Sequence[int], named: bool = False) -> str:
        """`named` shows special tokens too, where the tokenizer has names for them."""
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
        if self.fast is None:
            return None
        vocabulary = self.fast.get_vocab(with_added_tokens=False)
        content = json.dumps(sorted(vocabulary, key=vocabulary.get))
        return "tk-" + hashlib.sha256(content.encode()).hexdigest()[:16]
