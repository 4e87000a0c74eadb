"""`wepa verify`, and the flags that make a detector sign."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from wepa_serve.cli import audit
from wepa_serve.cli.terminal import Commands, printable
from wepa_serve.reading import folders
from wepa_serve.service import settings

if TYPE_CHECKING:
    from wepa_serve.reports.verification import Verification


def add_signing_flags(parser: argparse.ArgumentParser, publishes: bool) -> None:
    add = parser.add_argument
    add("--signing-key", metavar="FILE", help="an Ed25519 key in PEM: adds a signed `report`")
    add("--detector-name", metavar="NAME", help="who signs, as the reports will say")
    if publishes:
        text = "of a signing key that is out of use, to go on publishing; may be repeated"
        add("--earlier-public-key", metavar="FILE", action="append", help=text)


def export_signing_flags(args: argparse.Namespace) -> None:
    """Put the flags into the environment, where `ServiceSettings` reads them."""
    earlier = map(os.path.abspath, getattr(args, "earlier_public_key", None) or ())
    given = {
        settings.SIGNING_KEY: args.signing_key and os.path.abspath(args.signing_key),
        settings.DETECTOR_NAME: args.detector_name,
        settings.EARLIER_PUBLIC_KEYS: os.pathsep.join(earlier),
    }
    if args.signing_key == "":
        raise ValueError("--signing-key is empty, which would leave the results unsigned")
    os.environ.update({name: value for name, value in given.items() if value})


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "verify",
        help="check a signed report against a text, or a signed audit",
        epilog="Exit status: 0 if it is verified, 1 if the signature does not match or the report "
        "does not cover what was given, 2 on an error.",
    )
    add = parser.add_argument
    add("report", metavar="REPORT", help="a file with the report, or with results that hold some")
    texts = add(
        "texts",
        metavar="TEXT",
        nargs="+",
        default=[],
        help="the file that was tested, or one with the text; - for stdin; for a pool, all of them",
    )
    texts.required = False  # a table that the page saved has its own; "*" could follow no flag
    add("--public-key", metavar="FILE", required=True, help="the signer's, as PEM or as a JWKS")
    parser.set_defaults(run=_run)


def _contents(paths: list[str]) -> Iterator[tuple[str, bytes]]:
    for path in paths:
        if path == "-":
            yield "<stdin>", sys.stdin.buffer.read()
            continue
        for file in folders.files(path):
            if isinstance(file, OSError):
                raise file
            yield file, Path(file).read_bytes()


def _lines(verification: "Verification") -> Iterator[str]:
    yield f"{'Verified' if verification.is_verified else 'NOT VERIFIED'}: {verification.reason}"
    for each in verification.inputs:
        yield f"  {each.status}: {each.name}" + (f" ({each.detail})" if each.detail else "")
    yield from verification.remarks
    for said in verification.statements:
        yield from ("", f"{said.title}.", said.covers, *said.found)
        yield from (f"WARNING: {each}" for each in said.warnings)
        yield from (f"Limit: {each}." for each in said.limits)
        yield ""
        yield from (f"{name}: {value}" for name, value in said.facts.items())


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.auditing.signing import is_audit
    from wepa_serve.reports import signing, verification
    from wepa_serve.reports.sources import Source

    if is_audit(args.report):
        return audit.verify(args.report, args.texts, args.public_key)
    keys = signing.public_keys(args.public_key)
    sources = [Source.of_file(name, content) for name, content in _contents(args.texts)]
    verified = verification.verify(Path(args.report).read_bytes(), keys, sources)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    for line in _lines(verified):
        print(printable(line))
    return 0 if verified.is_verified else 1
