"""`wepa verify`, and the flags that make a detector sign."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wepa_serve.cli.terminal import Commands, printable
from wepa_serve.reading import folders
from wepa_serve.service import settings

if TYPE_CHECKING:
    from wepa_serve.reports.wording import Statement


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
        help="check a signed report against a text",
        epilog="Exit status: 0 if both match, 1 if the signature or the hash does not, 2 on an "
        "error.",
    )
    add = parser.add_argument
    add("report", metavar="REPORT", help="a file with the report, or with a result that holds one")
    add(
        "texts",
        metavar="TEXT",
        nargs="+",
        help="the file that was tested, or one with the text; - for stdin; for a pool, all of them",
    )
    add("--public-key", metavar="FILE", required=True, help="the signer's, as PEM or as a JWKS")
    parser.set_defaults(run=_run)


def _facts(claims: dict[str, Any]) -> dict[str, object]:
    result = claims["result"]
    detector = claims["detector"]
    named = claims["input"]
    return {
        "outcome": result["outcome"],
        "keys that matched": ", ".join(result["key_ids"]),
        "p-value": result.get("p_value"),
        "tokens": result["num_tokens"],
        "technique": claims.get("technique", "watermark"),
        "settings": json.dumps(claims["settings"] | {"used_model": result["used_model"]}),
        "detector": f"{detector['name']} ({detector['software']} {detector['version']})",
        "time": claims["time"],
        f"SHA-256 of the {named['kind'].replace('_', ' ')}": named["sha256"],
        "SHA-256 of the file": named.get("file_sha256"),
    }


def _contents(paths: list[str]) -> Iterator[tuple[str, bytes]]:
    for path in paths:
        if path == "-":
            yield "<stdin>", sys.stdin.buffer.read()
            continue
        for file in folders.files(path):
            if isinstance(file, OSError):
                raise file
            yield file, Path(file).read_bytes()


def _lines(claims: dict[str, Any], said: "Statement") -> Iterator[str]:
    yield "Verified: the signature is good, and the hash matches."
    yield f"It covers {said.covers}."
    yield from said.found
    yield from (f"WARNING: {each}" for each in said.warnings)
    yield from (f"Limit: {each}." for each in said.limits)
    yield ""
    yield from (
        f"{name}: {value}" for name, value in _facts(claims).items() if value not in (None, "")
    )


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.reports import coverage, signing, wording

    keys = signing.public_keys(args.public_key)
    contents = list(_contents(args.texts))
    try:
        claims = signing.verified(signing.report_in(Path(args.report).read_bytes()), keys)
    except signing.BadReport as error:
        print(f"NOT VERIFIED: {error}.")
        return 1
    sources = [coverage.as_token_ids(*each) or coverage.Source.of(*each) for each in contents]
    if (covered := coverage.of(claims["input"], sources)) is None:
        trimmed = [coverage.Source.of(name, content.rstrip(b"\r\n")) for name, content in contents]
        hint = " It would without its last line end." * bool(coverage.of(claims["input"], trimmed))
        print(f"NOT VERIFIED: the signature is good, but the hash does not match.{hint}")
        return 1
    for line in _lines(claims, wording.statement(claims, covered)):
        print(printable(line))
    return 0
