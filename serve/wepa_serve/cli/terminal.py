"""Printing things that users named, and options that several commands share."""

import argparse
import os
import sys
from typing import TypeAlias

from wepa_vllm.engine.environment import KEY_FILE

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def printable(text: str) -> str:
    """With control characters escaped, so that a file's name cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def complain(error: Exception) -> None:
    lines = describe(error).splitlines() if isinstance(error, ValueError) else [describe(error)]
    print("wepa:", printable(" ".join(lines)), file=sys.stderr)


def add_key_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key-file", metavar="FILE", help=f"default: ${KEY_FILE}")


def key_file(args: argparse.Namespace) -> str:
    path = args.key_file if args.key_file is not None else os.environ.get(KEY_FILE)
    if not path:
        raise ValueError(f"no key file: give --key-file or set {KEY_FILE}; `wepa keygen` makes one")
    return str(path)
