"""Printing things that users named, and options that several commands share."""

import argparse
import os
import sys
from pathlib import Path
from typing import TypeAlias

from wepa_vllm.internal import Options
from wepa_vllm.internal.serving import environment

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def printable(text: str) -> str:
    """The text with control characters escaped, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def complain(error: Exception) -> None:
    lines = describe(error).splitlines() if isinstance(error, ValueError) else [describe(error)]
    print("wepa:", printable(" ".join(lines)), file=sys.stderr)


def add_key_file(parser: argparse.ArgumentParser, several: bool = False) -> None:
    text = (
        f"a key file or a folder of them (default: ${environment.KEY_FILE})"
        + "; repeat it to use the keys of several files" * several
    )
    parser.add_argument("--key-file", metavar="FILE", action="append", help=text)


def key_files(args: argparse.Namespace) -> list[str]:
    paths = args.key_file or [os.environ.get(environment.KEY_FILE)]
    if not all(paths):
        raise ValueError(
            f"no key file: give --key-file or set {environment.KEY_FILE}; `wepa keygen` makes one"
        )
    return list(map(str, paths))


def key_file(args: argparse.Namespace) -> str:
    """The key file, for the commands that work on only one."""
    *others, last = key_files(args)
    if set(others) - {last}:
        print(printable(f"wepa: this command takes one key file, and uses {last}"), file=sys.stderr)
    return last


def add_test_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--key", metavar="KEY", action="append", help="test only this id or name; may be repeated")
    add("--field", metavar="PATH", help="the text in each record, as in choices[0].message.content")
    add("--id-field", metavar="PATH", help="carry this field of each record into its result")
    add("--alpha", type=float, default=Options.alpha, help="false positive rate (%(default)s)")


def secret(file: str | None, variable: str) -> str | None:
    """Read a secret from a file or the environment, since a command line is public."""
    if file is None:
        return os.environ.get(variable)
    return Path(file).read_text(encoding="utf-8-sig", errors="replace").strip()
