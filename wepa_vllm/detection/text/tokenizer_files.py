"""Finding and loading a tokenizer's published files, without importing transformers."""

import os
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

_FILES = "tokenizer.json", "tekken.json", "tokenizer.model"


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
        return str(self._inner.decode(ids))


class SentencePiece:
    """A tokenizer.model, with the same methods."""

    def __init__(self, path: Path) -> None:
        from sentencepiece import SentencePieceProcessor

        self._inner = SentencePieceProcessor(model_file=os.fspath(path))

    def __len__(self) -> int:
        return int(self._inner.get_piece_size())

    def encode(self, text: str, add_special_tokens: bool) -> list[int]:
        return list(self._inner.encode(text, add_bos=add_special_tokens))

    def decode(self, ids: list[int]) -> str:
        return str(self._inner.decode(ids))

    def pieces(self) -> list[str]:
        return list(self._inner.id_to_piece(list(range(len(self)))))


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


def load(name: str) -> Any:
    """The tokenizer in a folder, in a file or on the hub."""
    path = _find(name)
    is_sentencepiece = ".model" in path.suffixes
    try:
        if "tekken" in path.name:
            return _Tekken(path)
        return SentencePiece(path) if is_sentencepiece else Tokenizer.from_file(os.fspath(path))
    except ImportError:
        problem = "needs Mistral's library: pip install mistral-common"
    except Exception:  # tokenizers raises a bare Exception
        # Its message may quote the file, and a key file is easily passed here by mistake.
        kind = "SentencePiece model" if is_sentencepiece else "tokenizer.json"
        problem = f"is not a {kind}" if path.exists() else "does not exist"
    raise ValueError(f"cannot load tokenizer {name}: {path} {problem}")


def _published_file(wrapper: Any) -> Path | None:
    """The tokenizer.json that a tokenizer of transformers was loaded beside, if it is on disk."""
    name = getattr(wrapper, "name_or_path", None)
    if not isinstance(name, str) or not name:
        return None
    vocabulary = getattr(wrapper, "init_kwargs", {}).get("vocab_file")
    folders = [Path(vocabulary).parent] if isinstance(vocabulary, str) else []
    for folder in [*folders, Path(name)]:
        if (folder / _FILES[0]).is_file():
            return folder / _FILES[0]
    from huggingface_hub import try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, _FILES[0])
    except ValueError:  # no name on the hub
        return None
    return Path(cached) if isinstance(cached, str) else None


def as_published(wrapper: Any, rebuilt: Tokenizer) -> Tokenizer:
    """A private copy of the tokenizer inside `wrapper`, as the model's makers published it.

    transformers rebuilds a tokenizer from its class, and may drop a step that the model was trained
    with, such as splitting off digits. Text then comes back with other ids than the model wrote.
    """
    file = _published_file(wrapper)
    try:
        published = Tokenizer.from_file(os.fspath(file)) if file else None
    except Exception:
        published = None
    if published:
        added = sorted(rebuilt.get_added_tokens_decoder().items())
        published.add_tokens(
            [token for number, token in added if not published.id_to_token(number)]
        )
        if published.get_vocab() == rebuilt.get_vocab():
            return published
    return Tokenizer.from_str(rebuilt.to_str())
