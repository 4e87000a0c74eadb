"""`wepa keygen` and `wepa keys`."""

import argparse
from dataclasses import replace
from typing import Any

from wepa_serve.cli.terminal import Commands, add_key_file, key_file, printable
from wepa_vllm import keyfile
from wepa_vllm.automaton import DEFAULT_DEGREE, DEFAULT_STATES
from wepa_vllm.detection.tokenizer import TextTokenizer


def _bits(value: str) -> int | None:
    if value != "all" and not value.isdecimal():
        raise argparse.ArgumentTypeError("must be a whole number from 1 to 32, or all")
    return None if value == "all" else int(value)


def _add_shape(parser: argparse.ArgumentParser, defaults: list[str]) -> None:
    options: list[tuple[str, str, Any, str]] = [
        ("--states", "N", int, "noise vectors in the ring"),
        ("--degree", "D", int, "the most states that one token advances"),
        ("--bits", "B", _bits, "bits of each noise value that the key fixes"),
    ]
    for (flag, metavar, kind, text), default in zip(options, defaults, strict=True):
        help_text = f"{text} (default: {default})"
        parser.add_argument(
            flag, metavar=metavar, type=kind, default=argparse.SUPPRESS, help=help_text
        )


def _shape(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("states", "degree", "bits") if name in args}


def add_commands(commands: Commands) -> None:
    keygen = commands.add_parser("keygen", help="write a new key file")
    keygen.add_argument("file", metavar="FILE")
    _add_shape(keygen, [str(DEFAULT_STATES), str(DEFAULT_DEGREE), "all"])
    keygen.add_argument(
        "--tokenizer",
        metavar="MODEL",
        help="record its fingerprint, so detection can name a mix-up",
    )
    keygen.set_defaults(run=_keygen)

    keys = commands.add_parser("keys", help="list or rotate the keys in a file")
    actions = keys.add_subparsers(dest="action", required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="show ids and parameters, never secrets")
    rotate = actions.add_parser("rotate", help="add a new active key and keep the old ones")
    _add_shape(rotate, ["as the active key"] * 3)
    for parser, run in ((listing, _list), (rotate, _rotate)):
        parser.add_argument("file", metavar="FILE", nargs="?")
        add_key_file(parser)
        parser.set_defaults(run=run)


def _keygen(args: argparse.Namespace) -> None:
    key = keyfile.KeyEntry.generate(**_shape(args))
    if args.tokenizer:
        key = replace(key, tokenizers=(TextTokenizer(args.tokenizer).fingerprint or "",))
    keyfile.create(args.file, key)
    print(f"Wrote key {key.id} to {printable(args.file)}. Keep it secret, and back it up.")


def _list(args: argparse.Namespace) -> None:
    row = "{:<19}  {:<7}  {:>6}  {:>6}  {:>4}  {}".format
    keys = keyfile.load(args.file or key_file(args))
    print(row("id", "status", "states", "degree", "bits", "created"))
    for key in keys:
        status = "active" if key is keys[0] else "kept"
        shape = key.automaton.states, key.automaton.degree, key.automaton.bits or "all"
        print(row(key.id, status, *shape, key.created or "-"))


def _rotate(args: argparse.Namespace) -> None:
    key = keyfile.rotate(args.file or key_file(args), **_shape(args))
    print(f"Key {key.id} is now active. Restart detectors first, then servers, to load it.")
