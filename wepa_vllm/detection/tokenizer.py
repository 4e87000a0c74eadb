"""Tokenizing users' text the way the model wrote it, without importing transformers."""

import hashlib
import json
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wepa_kernels.layout import I64


def _load(name: str) -> Any:
    from tokenizers import Tokenizer

    path = Path(name)
    if not path.exists():
        from huggingface_hub import hf_hub_download

        try:
            path = Path(hf_hub_download(name, "tokenizer.json"))
        except Exception as error:
            raise ValueError(
                f"cannot load tokenizer {name}: it is no local path, and the Hugging Face hub "
                f"gave no tokenizer.json for it ({type(error).__name__})"
            ) from error
    path = path / "tokenizer.json" if path.is_dir() else path
    try:
        return Tokenizer.from_file(os.fspath(path))
    except Exception as error:  # tokenizers raises a bare Exception
        # Its message may quote the file, and a key file is easily passed here by mistake.
        problem = "is not a tokenizer.json" if path.exists() else "does not exist"
        raise ValueError(f"cannot load tokenizer {name}: {path} {problem}") from (
            None if path.exists() else error
        )


class TextTokenizer:
    """Wraps a model folder, tokenizer.json, hub name, or tokenizer object."""

    def __init__(self, source: Any) -> None:
        from tokenizers import Tokenizer

        self._source = source
        if isinstance(source, str | os.PathLike):
            self._fast = _load(os.fspath(source))
        else:
            fast = getattr(source, "backend_tokenizer", source)
            # A copy, since its settings change below and the owner may use it on another thread.
            self._fast = Tokenizer.from_str(fast.to_str()) if isinstance(fast, Tokenizer) else None
        if self._fast is not None:
            self._fast.no_truncation()
            self._fast.no_padding()
            self._fast.encode_special_tokens = True  # "<|im_end|>" in a text is only text
            self.vocabulary: int = self._fast.get_vocab_size()
        elif hasattr(source, "encode") and hasattr(source, "decode"):
            self.vocabulary = len(source)
        else:
            raise ValueError(f"a {type(source).__name__} is not a tokenizer")

    def encode(self, text: str) -> tuple[I64, I64]:
        """Token ids, and [tokens, 2] character offsets."""
        if self._fast is not None:
            # The batch call releases the GIL; the single one would stall the server's event loop.
            (encoding,) = self._fast.encode_batch([text], add_special_tokens=False)
            offsets = np.array(encoding.offsets, np.int64).reshape(-1, 2)
            return np.array(encoding.ids, np.int64), offsets
        ids = self._source.encode(text, add_special_tokens=False)
        return np.array(ids, np.int64), self._estimate_offsets(ids, len(text))

    def _estimate_offsets(self, ids: Sequence[int], length: int) -> I64:
        sizes = [len(self._source.decode([token])) for token in ids]
        edges = np.cumsum([0, *sizes]) * length // max(1, sum(sizes))
        return np.stack([edges[:-1], edges[1:]], axis=1)

    @cached_property
    def fingerprint(self) -> str | None:
        """Of the base vocabulary, which is what gives noise its meaning; None if it is hidden."""
        if self._fast is None:
            return None
        vocabulary = self._fast.get_vocab(with_added_tokens=False)
        content = json.dumps(sorted(vocabulary, key=vocabulary.get))
        return "tk-" + hashlib.sha256(content.encode()).hexdigest()[:16]
