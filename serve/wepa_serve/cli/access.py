"""`wepa access`."""

import argparse
import sys
from datetime import UTC, datetime
from pathlib import Path

from wepa_serve.cli.terminal import Commands, printable

_DEFAULT_RATE = 60


def _moment(value: str) -> datetime:
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise argparse.ArgumentTypeError("must look like 2027-06-30 or 2027-06-30T12:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _rate(value: str) -> int | None:
    if value != "none" and not value.lstrip("-").isdecimal():
        raise argparse.ArgumentTypeError("must be a whole number, or none")
    return None if value == "none" else int(value)


def add_commands(commands: Commands) -> None:
    access = commands.add_parser("access", help="add, revoke or list a detector's verifiers")
    actions = access.add_subparsers(dest="action", required=True, metavar="ACTION")
    adding = actions.add_parser("add", help="add a verifier, and print its token once")
    revoking = actions.add_parser("revoke", help="end a verifier's access")
    listing = actions.add_parser("list", help="show the verifiers and their terms")
    for parser, run in ((adding, _add), (revoking, _revoke), (listing, _list)):
        parser.add_argument("file", metavar="FILE", type=Path, help="the access file")
        parser.set_defaults(run=run)
    for parser in (adding, revoking):
        parser.add_argument("name", metavar="NAME", help="shown in logs and metrics")
    add = adding.add_argument
    add("--key", action="append", help="an id or name that they may test; repeat it (default: all)")
    add("--detail", choices=("verdict", "full"), default="verdict", help="default: %(default)s")
    add(
        "--rate",
        metavar="N",
        type=_rate,
        default=_DEFAULT_RATE,
        help="texts a minute, or none for no limit (%(default)s)",
    )
    add("--hide-key-names", action="store_true", help="show them only the keys' ids")
    add("--expires", metavar="TIME", type=_moment, help="a date or time, in UTC unless it says")


def _add(args: argparse.Namespace) -> None:
    from wepa_serve.access import file

    terms = {"keys": args.key, "detail": args.detail, "texts_per_minute": args.rate}
    terms["key_names"] = not args.hide_key_names
    token = file.add(args.file, name=args.name, expires=args.expires, **terms)
    print(f"Give this token to {args.name}. It is not stored anywhere.", file=sys.stderr)
    print(token)


def _revoke(args: argparse.Namespace) -> None:
    from wepa_serve.access import file

    file.revoke(args.file, args.name)
    print(f"{args.name} has no access any more. Detectors follow the file within seconds.")


def _list(args: argparse.Namespace) -> None:
    from wepa_serve.access import file

    row = "{:<24}  {:<7}  {:<7}  {:>12}  {:<16}  {}".format
    verifiers = file.load(args.file)
    print(row("name", "status", "detail", "texts/minute", "expires (UTC)", "keys"))
    for each in verifiers:
        expires = f"{each.expires.astimezone(UTC):%Y-%m-%d %H:%M}" if each.expires else "-"
        keys = ", ".join(each.keys or ["all"]) + " (names hidden)" * (not each.key_names)
        rate = each.texts_per_minute or "no limit"
        print(printable(row(each.name, each.status, each.detail, rate, expires, keys)))
