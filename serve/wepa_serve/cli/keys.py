"""`wepa keygen` and `wepa keys`."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from wepa_serve.cli.terminal import Commands, add_key_file, key_file, key_files, printable
from wepa_vllm.internal.keys import (
    MARKING,
    RingShape,
    Shape,
    keyfile,
    keyring,
    new_shape,
    vllm_config,
)
from wepa_vllm.internal.text import TextTokenizer

_RELOAD = "Back up the file. `wepa serve` and `wepa detector` load it within seconds."


def _bits(value: str) -> int | None:
    if value != "all" and not value.isdecimal():
        raise argparse.ArgumentTypeError("must be a whole number from 1 to 32, or all")
    return None if value == "all" else int(value)


def _add_shape(parser: argparse.ArgumentParser, like_active: bool) -> None:
    options: list[tuple[str, str, Any, str, object]] = [
        ("--kind", "|".join(MARKING), str, "the automaton; see docs/keys.md", RingShape.kind),
        ("--states", "N", int, "noise vectors in a ring", RingShape.states),
        (
            "--degree",
            "D",
            int,
            "the most states that one token advances on a ring",
            RingShape.degree,
        ),
        ("--bits", "B", _bits, "bits of each noise value that a ring fixes", "all"),
        ("--lanes", "N", int, "even lanes of a context key", "a main lane and three spare ones"),
    ]
    for flag, metavar, convert, text, default in options:
        help_text = f"{text} (default: {'as the active key' if like_active else default})"
        parser.add_argument(
            flag, metavar=metavar, type=convert, default=argparse.SUPPRESS, help=help_text
        )


def _shape(args: argparse.Namespace) -> dict[str, Any]:
    names = "kind", "states", "degree", "bits", "lanes"
    return {name: getattr(args, name) for name in names if name in args}


def add_commands(commands: Commands) -> None:
    keygen = commands.add_parser("keygen", help="write a new key file")
    keygen.add_argument("file", metavar="FILE")
    _add_shape(keygen, like_active=False)
    keygen.add_argument(
        "--tokenizer",
        metavar="MODEL",
        help="record its fingerprint, so detection can name a mix-up",
    )
    keygen.set_defaults(run=_keygen)

    keys = commands.add_parser(
        "keys", help="list, add, import, rotate, retire or revoke a file's keys"
    )
    actions = keys.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(
        name: str, run: Callable[[argparse.Namespace], None], text: str
    ) -> argparse.ArgumentParser:
        parser = actions.add_parser(name, help=text)
        parser.add_argument("file", metavar="FILE", nargs="?")
        add_key_file(parser, several=run is _list)
        parser.set_defaults(run=run)
        return parser

    action("list", _list, "show ids, names and parameters, never secrets")
    add = action("add", _add, "add a key that is not active, as for a tenant")
    rotate = action("rotate", _rotate, "add a new active key and keep the old ones")
    for parser in (add, rotate):
        _add_shape(parser, like_active=True)
    rotate.add_argument(
        "--replace", metavar="KEY", help="retire this key instead, and give its name to the new one"
    )
    importing = action("import", _import, "add the key of vLLM's own watermark, to detect it")
    importing.add_argument(
        "--vllm-config",
        metavar="CONFIG.json",
        required=True,
        help="a file with the JSON that vLLM's --watermark-config takes, or - for stdin",
    )
    for parser in (keygen, add, rotate, importing):
        parser.add_argument("--name", help="shown in results, and usable in place of the id")
    naming = action("name", _name, "give a key a name")
    retiring = action("retire", _retire, "stop a key from marking; its text is still found")
    revoking = action("revoke", _revoke, "stop a leaked key from marking or matching")
    for parser in (naming, retiring, revoking):
        parser.add_argument("key", metavar="KEY", help="an id or a name")
    naming.add_argument("name", metavar="NAME")


def _label(key: keyfile.KeyEntry) -> str:
    return key.id + (f' "{key.name}"' if key.name else "")


def _keygen(args: argparse.Namespace) -> None:
    key = keyfile.KeyEntry.generate(new_shape(RingShape(), **_shape(args)))
    if args.name is not None:
        key = replace(key, name=keyfile.checked_name(args.name))
    if args.tokenizer and (fingerprint := TextTokenizer(args.tokenizer).fingerprint):
        key = replace(key, tokenizers=(fingerprint,))
    keyfile.create(args.file, key)
    print(f"Wrote key {_label(key)} to {printable(args.file)}. Keep it secret, and back it up.")
    if "kind" not in args:
        print("It is a ring. Most people want a context key, for which you add `--kind context`.")


def _shape_columns(shape: Shape) -> str:
    """A ring's states, degree and bits. Another kind is named in their place."""
    if isinstance(shape, RingShape):
        return f"{shape.states:>6}  {shape.degree:>6}  {shape.bits or 'all':>4}"
    return shape.summary()


def _list(args: argparse.Namespace) -> None:
    row = "{:<19}  {:<7}  {:<20}  {:<20}  {}".format
    loaded = [keyring.load([path]) for path in ([args.file] if args.file else key_files(args))]
    print(row("id", "status", "states  degree  bits", "created", "name"))
    for keys in loaded:
        for key in keys:
            shape = _shape_columns(key.automaton.shape)
            print(row(key.id, _status(key, keys[0]), shape, key.created or "-", key.name or "-"))


def _status(key: keyfile.KeyEntry, active: keyfile.KeyEntry) -> str:
    if key.revoked:
        return "revoked"
    if key.retired:
        return "retired"
    return "active" if key is active else "kept"


def _located(args: argparse.Namespace, wanted: str) -> tuple[keyfile.KeyEntry, keyfile.StrPath]:
    """A key by its id or name, and its file, which may be one of a folder."""
    path = args.file or key_file(args)
    key = keyring.find(keyring.load([path]), wanted)
    return key, next(file for file in keyring.files(path) if keyfile.pick(file, [key.id]))


def _add(args: argparse.Namespace) -> None:
    key = keyfile.add(args.file or key_file(args), args.name, **_shape(args))
    print(f"Added key {_label(key)}. Requests can ask for it with `wepa_key`. {_RELOAD}")


def _rotate(args: argparse.Namespace) -> None:
    if args.replace is None:
        key = keyfile.rotate(args.file or key_file(args), args.name, **_shape(args))
        print(f"Key {_label(key)} is now active. {_RELOAD}")
        return
    if args.name is not None:
        raise ValueError("with --replace the new key takes the old one's name, so leave out --name")
    old, path = _located(args, args.replace)
    key = keyfile.succeed(path, old, **_shape(args))
    print(f"Key {_label(key)} replaces {old.id}, whose text is still found. {_RELOAD}")


def _retire(args: argparse.Namespace) -> None:
    key, path = _located(args, args.key)
    keyfile.retire(path, key)
    print(f"Key {_label(key)} is retired. It marks no more, and its text is still found. {_RELOAD}")


def _read_config(path: str) -> bytes:
    """No error repeats the path: a user may have given the JSON itself, with its secret."""
    if path.lstrip().startswith("{"):
        raise ValueError("--vllm-config takes a file, since others can read a command line")
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        problem = error.strerror
    raise ValueError(f"cannot read the file given as --vllm-config: {problem}")


def _import(args: argparse.Namespace) -> None:
    key = keyfile.KeyEntry.of(vllm_config.parse(_read_config(args.vllm_config)))
    if args.name is not None:
        key = replace(key, name=keyfile.checked_name(args.name))
    keyfile.adopt(args.file or key_file(args), key)
    print(f"Imported key {_label(key)}. It detects vLLM's watermark, and never marks.")


def _name(args: argparse.Namespace) -> None:
    key, path = _located(args, args.key)
    keyfile.rename(path, key, args.name)
    print(f"Key {key.id} is now called {args.name}.")


def _revoke(args: argparse.Namespace) -> None:
    key, path = _located(args, args.key)
    successor = keyfile.revoke(path, key)
    replaced = f" It was the active key, and {successor.id} is now." if successor else ""
    print(f"Key {_label(key)} is revoked.{replaced} {_RELOAD}")
