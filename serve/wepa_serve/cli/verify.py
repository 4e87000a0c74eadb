"""`wepa verify`, and the flags that make a detector sign."""

import argparse
import contextlib
import hashlib
import json
import os
import sys
from pathlib import Path
from typing import Any

from wepa_serve.cli.terminal import Commands, printable
from wepa_serve.service import settings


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
        epilog="Exit status: 0 if both match, 1 if the signature or the text does not, 2 on an "
        "error.",
    )
    add = parser.add_argument
    add("report", metavar="REPORT", help="a file with the report, or with a result that holds one")
    add("text", metavar="TEXT", help="the file that was tested, or one with the text; - for stdin")
    add("--public-key", metavar="FILE", required=True, help="the signer's, as PEM or as a JWKS")
    parser.set_defaults(run=_run)


def _report_in(content: bytes) -> str:
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        result = json.loads(content)
        (only,) = result.get("data", [result])
        return str(only["report"])
    is_wide = content.startswith(b"\xff\xfe")  # as PowerShell saves output
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def _facts(claims: dict[str, Any]) -> dict[str, object]:
    result = claims["result"]
    detector = claims["detector"]
    named = claims["input"]
    return {
        "outcome": result["outcome"],
        "keys that matched": ", ".join(result["key_ids"]),
        "p-value": result.get("p_value"),
        "note": result.get("note"),
        "tokens": result["num_tokens"],
        "settings": json.dumps(claims["settings"] | {"used_model": result["used_model"]}),
        "detector": f"{detector['name']} ({detector['software']} {detector['version']})",
        "time": claims["time"],
        f"SHA-256 of the {named['kind'].replace('_', ' ')}": named["sha256"],
        "SHA-256 of the file": named.get("file_sha256"),
        "part of the file": named.get("part"),
        "left out": named.get("has_untested_parts") and "the file has parts that were not tested",
    }


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.reports import signing

    keys = signing.public_keys(args.public_key)
    text = sys.stdin.buffer.read() if args.text == "-" else Path(args.text).read_bytes()
    try:
        claims = signing.verified(_report_in(Path(args.report).read_bytes()), keys)
    except signing.BadReport as error:
        print(f"NOT VERIFIED: {error}.")
        return 1
    hashes = [hashlib.sha256(text).hexdigest()]
    if claims["input"]["kind"] == "token_ids":  # spaces between them mean nothing
        with contextlib.suppress(ValueError, TypeError):
            hashes.append(signing.digest(list(json.loads(text)))["sha256"])
    if not any(signing.covers(claims, each) for each in hashes):
        trimmed = hashlib.sha256(text.rstrip(b"\r\n")).hexdigest()
        hint = " It would without its last line end." * signing.covers(claims, trimmed)
        print(f"NOT VERIFIED: the signature is good, but the text does not match.{hint}")
        return 1
    print("Verified: the signature is good, and the text matches.")
    for name, value in _facts(claims).items():
        if value is not None and value is not False and value != "":
            print(printable(f"{name}: {value}"))
    return 0
