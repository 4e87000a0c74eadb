"""`wepa audit`."""

import argparse
import asyncio
import hashlib
import json
import sys
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wepa_serve.cli.terminal import Commands, add_key_file, key_files, printable, secret
from wepa_serve.reading import ReadOptions, read_paths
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
    from wepa_vllm.internal.remote import Connection

_API_KEY = "VLLM_API_KEY"
_SECONDS = 600  # for one answer
_SAMPLING = {"temperature": float, "top_p": float, "top_k": int, "min_p": float}
_FIRST_QUESTION = "messages[?role=='user'] | [0].content"  # of a chat that has no answer yet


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


def _read_prompts(path: str, field: str | None) -> list[str]:
    documents = list(read_paths([path], ReadOptions(field=field)))
    if not field and path != "-" and all("assistant" in (each.problem or "") for each in documents):
        documents = list(read_paths([path], ReadOptions(field=_FIRST_QUESTION)))
    for each in documents:
        if each.problem:
            print(printable(f"wepa: {each.source}: {each.problem}"), file=sys.stderr)
    texts = [each.question or each.as_shown() or "" for each in documents]
    if len(documents) == 1 and documents[0].source in (path, "<stdin>"):
        texts = texts[0].splitlines()
    prompts = list(dict.fromkeys(filter(None, map(str.strip, texts))))
    if not prompts:
        raise ValueError(f"found no prompt in {path}")
    return prompts


def _prompts(args: argparse.Namespace) -> tuple[list[str], dict[str, Any]]:
    """The prompts, and how the record names them."""
    if args.prompts:
        prompts = _read_prompts(args.prompts, args.field)
    else:
        prompts = (
            files("wepa_serve.auditing").joinpath("prompts.txt").read_text("utf-8").splitlines()
        )
    sha256 = hashlib.sha256(json.dumps(prompts).encode()).hexdigest()
    source = f"from {Path(args.prompts).name}" if args.prompts else "built in"
    return prompts, {"source": source, "count": len(prompts), "sha256": sha256}


def _get(connection: "Connection", route: str) -> Any:
    return asyncio.run_coroutine_threadsafe(connection.call(route), connection.loop).result()


def _introductions(connection: "Connection") -> tuple[list[str], str]:
    """The names of the server's models, and its version of vLLM."""
    try:
        names = [str(each["id"]) for each in _get(connection, "v1/models")["data"]]
    except ModelUnavailable as error:
        raise ValueError(f"{error}; check --url and --api-key-file") from None
    except (ValueError, LookupError, TypeError):
        raise ValueError("the server does not answer as vLLM does; check --url") from None
    try:
        return names, str(_get(connection, "version")["version"])
    except (ModelUnavailable, ValueError, LookupError, TypeError):  # a gateway may hide the route
        return names, "unknown"


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.auditing import advice, answers, journal, page, running
    from wepa_vllm.internal.remote import Connection, RemoteModel, UnknownName, WrongTokenizer

    for flag in ("answers", "max_tokens", "concurrency"):
        whole_number(f"--{flag.replace('_', '-')}", getattr(args, flag), 1, 10**6)
    alpha = Options(alpha=args.alpha).alpha
    loaded = keyring.load(key_files(args))
    keys = keyring.choose(loaded, args.key or [loaded[0].id])
    prompts, named_prompts = _prompts(args)
    *others, tokenizer_name = args.tokenizer
    if set(others) - {tokenizer_name}:
        print(
            printable(f"wepa: an audit takes one tokenizer, and uses {tokenizer_name}"),
            file=sys.stderr,
        )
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
        print(printable(f"wepa: {error}"), file=sys.stderr)

    given = {each: getattr(args, each) for each in (*_SAMPLING, "max_tokens")}
    sampling = {each: value for each, value in given.items() if value is not None}
    versions = {"wepa-vllm": __version__, "vLLM": vllm_version}
    settings = {"model": name, "tokenizer": tokenizer_name, "sampling": sampling, "alpha": alpha}
    settings["prompts"] = named_prompts
    audit = running.Audit(
        answers.Server(connection, name, sampling),
        Pipeline.of(keys, tokenizer, model),
        journal.Journal(args.output, settings | {"versions": {"vLLM": vllm_version}}),
        prompts,
        args.answers,
        alpha,
        args.concurrency,
    )
    record: dict[str, Any] = {"wepa_audit": 1, "versions": versions}
    record |= {"settings": settings | {"url": args.url}} | audit.run(keys)
    record["advice"] = advice.advise(record)
    (args.output / "audit.json").write_text(json.dumps(record, indent=1) + "\n")
    (args.output / "audit.html").write_text(page.render(record), "utf-8", "backslashreplace")
    for line in [*record["advice"], f"The record is in {args.output / 'audit.html'}"]:
        print(printable(line))
    for failure, times in record["failures"].items():
        print(printable(f"wepa: {times} times: {failure}; run it again to retry"), file=sys.stderr)
    return 1 if record["failures"] else 0
