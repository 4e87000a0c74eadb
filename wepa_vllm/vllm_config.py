"""Reading the JSON that vLLM's `--watermark-config` takes.

No error shows a value or a path from it, since the secret may stand in the wrong place.
"""

import json
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from wepa_vllm.automata.imported import Imported
from wepa_vllm.automata.shapes import VllmShape

_SHAPE = [field.name for field in fields(VllmShape)]
_CHOICES = {
    "prf": ["philox"],
    # The detector scores no context twice, whichever of them vLLM left unmarked.
    "deduplicate_contexts": ["none", "single_turn", "all"],
}
_WITHOUT_EFFECT = ["deduplicate_contexts_max_history", "allow_target_only_watermarking", "enforce"]
_KNOWN = {"key", "key_file", *_SHAPE, *_CHOICES, *_WITHOUT_EFFECT}


def _parsed(content: bytes) -> dict[str, Any]:
    try:
        config = json.loads(content)
    except (ValueError, RecursionError):
        config = None  # the parser's error holds the text, so it must not ride along
    if not isinstance(config, dict):
        raise ValueError("it is not a JSON object")
    for name in config.keys() - _KNOWN:
        shown = f'"{name}"' if re.fullmatch("[a-z_]{1,40}", name) else "a field"
        raise ValueError(f"it has {shown}, which vLLM 0.32 to 0.35 do not know")
    for name, choices in _CHOICES.items():
        if config.get(name, choices[0]) not in choices:
            raise ValueError(f"{name} must be {' or '.join(choices)}")
    return config


def _read_key_file(path: object) -> str:
    try:
        return Path(str(path)).read_bytes().decode("utf-8-sig", errors="replace").strip()
    except OSError as error:
        problem = error.strerror
    raise ValueError(f"the file that key_file names cannot be read: {problem}")


def _secret(config: dict[str, Any]) -> bytes:
    given = [name for name in ("key", "key_file") if config.get(name) is not None]
    if len(given) != 1:
        raise ValueError("it must have either key or key_file")
    digits = str(config["key"]) if given == ["key"] else _read_key_file(config["key_file"])
    if not re.fullmatch("[0-9]{1,20}", digits) or int(digits) >= 2**64:
        raise ValueError(f"{given[0]} must hold a whole number from 0 to 2**64 - 1, in decimal")
    return int(digits).to_bytes(VllmShape.secret_bytes, "big")


def parse(content: bytes) -> Imported:
    """The key that a configuration describes. As in vLLM, `key_file` is found from where we run."""
    try:
        config = _parsed(content)
        shape = VllmShape(**{name: config[name] for name in _SHAPE if name in config})
        return Imported(_secret(config), shape)
    except ValueError as error:
        raise ValueError(f"cannot use vLLM's watermark configuration: {error}") from None
