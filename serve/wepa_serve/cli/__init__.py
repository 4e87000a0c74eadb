"""The `wepa` command. Each subcommand imports what it needs only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence

from wepa_serve.cli import access, audit, check, detect, keys, scan, servers, verify
from wepa_serve.cli.terminal import complain, printable
from wepa_vllm import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="wepa", description="Watermark a vLLM server's output, and find the mark again."
    )
    parser.add_argument("--version", action="version", version=f"wepa-vllm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (check, keys, servers, detect, scan, audit, verify, access):
        module.add_commands(commands)
    args, rest = parser.parse_known_args(arguments)
    args.rest = rest
    if rest and args.command not in ("serve", "bench"):
        # Only the first is named: the next may be its secret value.
        name = printable(rest[0].partition("=")[0])
        advice = "; a command line is public, so use --api-key-file" if name == "--api-key" else ""
        commands.choices[args.command].error(f"unrecognized argument: {name}{advice}")
    try:
        return int(args.run(args) or 0)
    except BrokenPipeError:  # as in `wepa detect ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (OSError, ValueError) as error:
        complain(error)
        return 2
    except KeyboardInterrupt:
        return 130
