"""The environment variables that configure marking."""

import math
import os
import re

from wepa_vllm import keyfile, keyring
from wepa_vllm.engine.cold import GREEDY_TEMPERATURE, Floor

KEY_FILE = "WEPA_KEY_FILE"
ENFORCE = "WEPA_ENFORCE"
MIN_TEMPERATURE = "WEPA_MIN_TEMPERATURE"
REFUSE_COLD = "WEPA_REFUSE_COLD"
KEY_HEADER = "WEPA_KEY_HEADER"
REQUIRE_KEY = "WEPA_REQUIRE_KEY"
UNTESTED = "WEPA_ALLOW_UNTESTED_VLLM"
_HOTTEST = 2  # that vLLM takes


def switch(name: str) -> bool:
    value = os.environ.get(name, "").strip().lower()
    if value not in ("", "0", "false", "no", "off", "1", "true", "yes", "on"):
        raise ValueError(f"{name} must be 1 or 0")
    return value in ("1", "true", "yes", "on")


def floor() -> Floor | None:
    """What is done to requests that are too cold, if anything."""
    refuses = switch(REFUSE_COLD)
    if not (given := os.environ.get(MIN_TEMPERATURE)):
        if refuses:
            raise ValueError(f"--refuse-cold ({REFUSE_COLD}) needs a --min-temperature")
        return None
    try:
        temperature = float(given)
    except ValueError:
        temperature = math.nan
    if not GREEDY_TEMPERATURE < temperature <= _HOTTEST:
        raise ValueError(
            f"--min-temperature ({MIN_TEMPERATURE}) must be a number above {GREEDY_TEMPERATURE} "
            f"and at most {_HOTTEST}"
        )
    return Floor(temperature, refuses)


def key_header() -> str | None:
    """The name of the request header that alone chooses a key, if there is one."""
    name = os.environ.get(KEY_HEADER)
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        raise ValueError(f"--key-header ({KEY_HEADER}) must name a header, such as X-Customer")
    return name


def key_file() -> str | None:
    """The path of the key file or folder; None only where nobody asked for a watermark."""
    path = os.environ.get(KEY_FILE)
    if path == "":
        raise ValueError(f"{KEY_FILE} is empty; name a key file, or unset it to serve unmarked")
    if path is None and switch(ENFORCE):
        raise ValueError(f"{ENFORCE} is on but {KEY_FILE} is not set; name a key file")
    return path


def keys() -> list[keyfile.KeyEntry]:
    """The configured keys, the active one first; none if marking is off."""
    path = key_file()
    if not path:
        return []
    try:
        first, *others = keyring.files(path)
        loaded = keyring.load([path])
    except OSError as error:
        raise ValueError(
            f"cannot read key file {error.filename or path}: {error.strerror}. Point {KEY_FILE} at "
            "a readable file from `wepa keygen`."
        ) from None
    if others and os.path.basename(first) != keyring.MAIN_FILE:
        raise ValueError(
            f"the folder {path} has several key files, so it needs a {keyring.MAIN_FILE}, whose "
            "active key is the server's"
        )
    if not loaded[0].marks:
        raise ValueError(
            f"the active key of {path} was imported from vLLM's watermark, and only detects; "
            "`wepa keys rotate --kind context` adds one that marks"
        )
    if not loaded[0].is_in_use:
        state = "revoked" if loaded[0].revoked else "retired"
        raise ValueError(f"the active key of {path} is {state}; `wepa keys rotate` makes a new one")
    return loaded


def check() -> None:
    """Raise ValueError for any mistake in these variables."""
    keys()
    floor()
    key_header()
    switch(REQUIRE_KEY)
