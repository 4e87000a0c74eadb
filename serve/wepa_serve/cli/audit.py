"""`wepa audit`."""

import argparse
import asyncio
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wepa_serve.cli.terminal import Commands, add_key_file, key_files, printable, secret
from wepa_vllm import __version__
from wepa_vllm.internal import (
    DEFAULT_ALPHA,
    ModelUnavailable,
    Options,
    Pipeline,
    TextTokenizer,
    keyring,
    whole_number,
)

if TYPE_CHECKING:
    from wepa_serve.auditing.answers import Server
    from wepa_vllm.internal.remote import Connection

_API_KEY = "VLLM_API_KEY"
_UNMARKED_API_KEY = "WEPA_UNMARKED_API_KEY"
_SECONDS = 600  # for one answer
_SAMPLING = {"temperature": float, "top_p": float, "top_k": int, "min_p": float}


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "audit",
        help="measure how well a running server's answers can be found",
        epilog="Run it again to resume. Exit status: 0 if all was measured, 1 if some requests "
        "failed, 2 on an error.",
    )
    add = parser.add_argument
    add("--url", required=True, help="of the server, such as http://localhost:8000")
    add("--api-key-file", metavar="FILE", help=f"holds its API key (default: ${_API_KEY})")
    add(
        "--unmarked-url",
        metavar="URL",
        help="of a server with the same model, for unmarked answers",
    )
    add("--unmarked-api-key-file", metavar="FILE", help="holds that one's API key")
    add_key_file(parser, several=True)
    add("--tokenizer", metavar="MODEL", action="append", required=True, help="folder or hub name")
    add("--output", metavar="FOLDER", type=Path, required=True, help="gets audit.html and .json")
    add("--key", action="append", help="an id or name; repeat it to compare (default: the active)")
    add("--answers", metavar="N", type=int, default=100, help="under each key (%(default)s)")
    add("--prompts", metavar="FILE", help="as `wepa detect` reads it, or one on each line")
    add("--field", metavar="PATH", help="the prompt in each record of that file")
    add("--model-name", metavar="NAME", help="a model or adapter (default: the first listed)")
    add("--max-tokens", metavar="N", type=int, default=400, help="default: %(default)s")
    for name, kind in _SAMPLING.items():
        add(f"--{name.replace('_', '-')}", type=kind, help="default: the server's")
    add("--alpha", type=float, default=DEFAULT_ALPHA, help="false positive rate (%(default)s)")
    add("--concurrency", metavar="N", type=int, default=8, help="requests at once (%(default)s)")
    parser.set_defaults(run=_run)


def _warn(problem: str) -> None:
    print(printable(f"wepa: {problem}"), file=sys.stderr)


def _get(connection: "Connection", route: str) -> Any:
    return asyncio.run_coroutine_threadsafe(connection.call(route), connection.loop).result()


def _introductions(connection: "Connection", flag: str = "--") -> tuple[list[str], str]:
    """The names of the server's models, and its version of vLLM."""
    try:
        names = [str(each["id"]) for each in _get(connection, "v1/models")["data"]]
    except ModelUnavailable as error:
        raise ValueError(f"{error}; check {flag}url and {flag}api-key-file") from None
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"the server does not answer as vLLM does; check {flag}url") from None
    try:
        return names, str(_get(connection, "version")["version"])
    except (ModelUnavailable, ValueError, LookupError, TypeError):  # a gateway may hide the route
        return names, "unknown"


def _unmarked_server(args: argparse.Namespace, first: "Server") -> "Server":
    from wepa_vllm.internal.remote import Connection

    if not args.unmarked_url:
        return first
    api_key = secret(args.unmarked_api_key_file, _UNMARKED_API_KEY)
    connection = Connection(args.unmarked_url, api_key, _SECONDS)
    names, _ = _introductions(connection, "--unmarked-")
    if first.model not in names and len(names) != 1:
        raise ValueError(f"the server at --unmarked-url has no model called {first.model}")
    name = first.model if first.model in names else names[0]
    return replace(first, connection=connection, model=name)


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.auditing import advice, answers, asking, journal, page, prompts, running
    from wepa_vllm.internal.remote import Connection, RemoteModel, UnknownName, WrongTokenizer

    for flag in ("answers", "max_tokens", "concurrency"):
        whole_number(f"--{flag.replace('_', '-')}", getattr(args, flag), 1, 10**6)
    alpha = Options(alpha=args.alpha).alpha
    loaded = keyring.load(key_files(args))
    keys = keyring.choose(loaded, args.key or [loaded[0].id])
    # A detection tests all that are not revoked, and each of them costs the others some power.
    tested = keyring.merge([*keys, *(key for key in loaded if not key.revoked)])
    questions, named_prompts = prompts.load(args.prompts, args.field, _warn)
    *others, tokenizer_name = args.tokenizer
    if set(others) - {tokenizer_name}:
        _warn(f"an audit takes one tokenizer, and uses {tokenizer_name}")
    tokenizer = TextTokenizer(tokenizer_name)
    connection = Connection(args.url, secret(args.api_key_file, _API_KEY), _SECONDS)
    names, vllm_version = _introductions(connection)
    name = args.model_name or names[0]
    model = RemoteModel(connection, tokenizer, name)
    try:
        model.connect()
    except (WrongTokenizer, UnknownName) as error:
        raise ValueError(f"{error}; check --tokenizer and --model-name") from None
    except ModelUnavailable as error:
        _warn(str(error))

    given = {each: getattr(args, each) for each in (*_SAMPLING, "max_tokens")}
    sampling = {each: value for each, value in given.items() if value is not None}
    versions = {"wepa-vllm": __version__, "vLLM": vllm_version}
    settings = {"model": name, "tokenizer": tokenizer_name, "sampling": sampling, "alpha": alpha}
    settings["prompts"] = named_prompts
    server = answers.Server(connection, name, sampling)
    unmarked_server = _unmarked_server(args, server)
    its_journal = journal.Journal(args.output, settings | {"versions": {"vLLM": vllm_version}})
    asker = asking.Asker(server, unmarked_server, its_journal, args.concurrency)
    pipeline = Pipeline.of(tested, tokenizer, model)
    audit = running.Audit(asker, pipeline, tokenizer, questions, args.answers, alpha)
    urls = {"url": args.url, "unmarked_url": args.unmarked_url}
    record: dict[str, Any] = {"wepa_audit": 1, "versions": versions, "settings": settings | urls}
    record |= audit.run(keys)
    record["advice"] = advice.advise(record)
    (args.output / "audit.json").write_text(json.dumps(record, indent=1) + "\n")
    (args.output / "audit.html").write_text(page.render(record), "utf-8", "backslashreplace")
    for line in [*record["advice"], f"The record is in {args.output / 'audit.html'}"]:
        print(printable(line))
    for failure, times in record["failures"].items():
        _warn(f"{times} times: {failure}; run it again to retry")
    return 1 if record["failures"] else 0
