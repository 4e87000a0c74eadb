"""Where a text stands in its file, in words."""

import re

_NUMBERED = {".mbox": "message", ".mbx": "message", ".ipynb": "cell"}  # all else has rows
# A sign and a name. The name of a member may hold slashes, but a row's number ends at one.
_STEP = re.compile(r"([:#/])((?<=:)\d+(?=/)|[^:#]*)")


def in_words(file_name: str, part: str) -> str:
    """Turn what follows a file's name in a source, such as `:3#reply`, into "row 3, reply"."""
    words = []
    container = file_name
    for sign, name in _STEP.findall(part):
        if sign == "/":
            container = name
        if sign != ":":
            words.append(name)
        elif name.isdecimal():
            nouns = (noun for suffix, noun in _NUMBERED.items() if suffix in container.lower())
            words.append(f"{next(nouns, 'row')} {name}")
        else:
            words.append(f"sheet {name}")
    return ", ".join(words)
