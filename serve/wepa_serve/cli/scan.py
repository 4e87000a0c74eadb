"""`wepa scan`."""

import argparse
import importlib.util
import os
import secrets
import sys

from wepa_serve.cli import model
from wepa_serve.cli.terminal import Commands, add_key_file, add_test_flags, key_files
from wepa_serve.reading import ReadOptions
from wepa_vllm.internal import Options
from wepa_vllm.internal.keys import keyring
from wepa_vllm.internal.models import loading


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "scan",
        help="test a corpus on Ray, and write the results as Parquet",
        epilog="Run it again to resume. Exit status: 0 if all records were tested, 1 if some were "
        "unreadable, 2 on an error.",
    )
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="+", help="files, folders or URLs")
    add("--output", metavar="FOLDER", required=True, help="a folder or URL that all nodes share")
    add_key_file(parser, several=True)
    model.add_tokenizers(parser, required=True)
    add_test_flags(parser)
    add("--address", help="of the Ray cluster to join; by default, start one on this machine")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    if not all(map(importlib.util.find_spec, ("ray", "pyarrow", "pandas"))):
        raise ValueError("a scan needs Ray Data: pip install 'ray[data]'")
    options = Options(alpha=args.alpha)
    loaded = keyring.load(key_files(args))
    keys = keyring.choose(loaded, args.key)
    # Ray reads these when it is imported.
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ.setdefault("RAY_BACKEND_LOG_LEVEL", "fatal")  # it logs harmless notices as errors
    if not args.address:  # stay on loopback, and keep this machine's other users out
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    from wepa_serve.scanning import driver, output, worker

    job = worker.Job(
        keys,
        loading.load(args.tokenizer, None)[0],
        options.alpha,
        output.Output(args.output),
        keyring.left_out(loaded, args.key),
    )
    how = ReadOptions(field=args.field, id_field=args.id_field)
    summary = driver.scan(args.inputs, job, how, args.address)
    print(summary, file=sys.stderr)
    return 1 if summary.unreadable else 0
