"""`wepa audit`."""

import argparse
import asyncio
import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wepa_serve.cli.terminal import Commands, add_key_file, key_files, printable, secret
from wepa_serve.service.settings import DETECTOR_NAME, SIGNING_KEY
from wepa_vllm import __version__
from wepa_vllm.internal import Options, Pipeline, whole_number
from wepa_vllm.internal.keys import keyring
from wepa_vllm.internal.models import ModelUnavailable
from wepa_vllm.internal.text import TextTokenizer

if TYPE_CHECKING:
    from wepa_serve.auditing.answers import Server
    from wepa_serve.auditing.signing import AuditSigner
    from wepa_vllm.internal.remote import Connection

_API_KEY = "VLLM_API_KEY"
_UNMARKED_API_KEY = "WEPA_UNMARKED_API_KEY"
_SECONDS = 600  # for one answer
_SAMPLING = {"temperature": float, "top_p": float, "top_k": int, "min_p": float}


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "audit",
        help="measure how well a running server's answers can be found",
        epilog="Run it again to resume. Exit status: 1 if something could not be used, or if "
        "--min-found was not shown to be met; 2 on an error; 0 otherwise.",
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
    add("--prompts", metavar="FILE", help="a log of requests to replay, or a list of prompts")
    add("--field", metavar="PATH", help="the request or the prompt in each record of that file")
    add(
        "--min-found",
        metavar="SHARE",
        type=float,
        help="pass only if this share of the answers of 200 tokens or more is found, such as 0.9",
    )
    add("--operator", metavar="NAME", help=f"who runs the server (default: ${DETECTOR_NAME})")
    add("--signing-key", metavar="FILE", help="an Ed25519 key in PEM: signs the record")
    add("--model-name", metavar="NAME", help="a model or adapter (default: the first listed)")
    add("--max-tokens", metavar="N", type=int, help="default: a logged request's, or 400")
    for name, kind in _SAMPLING.items():
        add(f"--{name.replace('_', '-')}", type=kind, help="default: the request's or server's")
    add("--alpha", type=float, default=Options.alpha, help="false positive rate (%(default)s)")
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


def _check_numbers(args: argparse.Namespace) -> None:
    for flag in ("answers", "max_tokens", "concurrency"):
        if (value := getattr(args, flag)) is not None:
            whole_number(f"--{flag.replace('_', '-')}", value, 1, 10**6)
    if args.min_found is not None and not 0 < args.min_found < 1:
        raise ValueError("--min-found must be a share above 0 and below 1, such as 0.9")


def _signer(args: argparse.Namespace) -> "AuditSigner | None":
    from wepa_serve.auditing import signing

    if args.signing_key == "":
        raise ValueError("--signing-key is empty, which would leave the record unsigned")
    if key_file := args.signing_key or os.environ.get(SIGNING_KEY):
        return signing.AuditSigner(key_file)
    if (args.output / signing.FILE).exists():
        raise ValueError(
            "the output folder holds a signed audit, which this run would replace; give "
            f"--signing-key, or delete its {signing.FILE}"
        )
    return None


def _write(record: dict[str, Any], folder: Path, signer: "AuditSigner | None") -> None:
    from wepa_serve.auditing import page, signing

    files = {
        "audit.html": page.render(record).encode(errors="backslashreplace"),
        "audit.json": json.dumps(record, indent=1).encode() + b"\n",
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    if signer:
        (folder / signing.FILE).write_text(signer.sign(record, files) + "\n")


def _measure(args: argparse.Namespace) -> dict[str, Any]:
    """Run the audit, and give its settings and figures."""
    from wepa_serve.auditing import answers, asking, journal, prompts, running
    from wepa_vllm.internal.remote import Connection, RemoteModel, UnknownName, WrongTokenizer

    alpha = Options(alpha=args.alpha).alpha
    loaded = keyring.load(key_files(args))
    keys = keyring.choose(loaded, args.key or [loaded[0].id])
    # A detection tests all that are not revoked, and each of them costs the others some power.
    tested = keyring.merge([*keys, *(key for key in loaded if not key.revoked)])
    asked = prompts.load(args.prompts, args.field, journal.prompts_of(args.output))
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
    if not asked.are_logged:
        sampling.setdefault("max_tokens", answers.PLAIN_TOKENS)
    versions = {"wepa-vllm": __version__, "vLLM": vllm_version}
    settings = {"model": name, "tokenizer": tokenizer_name, "sampling": sampling, "alpha": alpha}
    settings["prompts"] = asked.named
    server = answers.Server(connection, name, sampling)
    unmarked_server = _unmarked_server(args, server)
    its_journal = journal.Journal(args.output, settings | {"versions": {"vLLM": vllm_version}})
    asker = asking.Asker(
        server, unmarked_server, its_journal, args.concurrency, asked.unused, _warn
    )
    pipeline = Pipeline.of(tested, tokenizer, model)
    audit = running.Audit(asker, pipeline, tokenizer, asked.questions, args.answers, alpha)
    urls = {"url": args.url, "unmarked_url": args.unmarked_url}
    return {"versions": versions, "settings": settings | urls} | audit.run(keys)


def _run(args: argparse.Namespace) -> int:
    from wepa_serve.auditing import advice, conclusion

    _check_numbers(args)
    signer = _signer(args)
    measured = _measure(args)
    operator = args.operator or os.environ.get(DETECTOR_NAME) or None
    concluded = conclusion.conclude(measured, operator, args.min_found)
    findings = advice.advise(measured)
    record = {"wepa_audit": 1, "conclusion": concluded, **measured, "advice": findings}
    _write(record, args.output, signer)

    where = f"The {'signed ' if signer else ''}record is in {args.output / 'audit.html'}"
    for line in [*concluded["statements"], "", *findings, where]:
        print(printable(line))
    for failure, times in measured["failures"].items():
        _warn(f"{times} times: {failure}; run it again to retry")
    has_passed = concluded["verdict"] in (None, conclusion.PASS)
    return 0 if has_passed and concluded["is_complete"] else 1


def verify(path: str, others: list[str], public_key_file: str) -> int:
    """`wepa verify` of a signed audit. Its exit status is about the signature, not the verdict."""
    from wepa_serve.auditing import signing

    try:
        lines = signing.verified(path, others, public_key_file)
    except signing.NotVerified as error:
        print(printable(f"NOT VERIFIED: {error}."))
        return 1
    for line in lines:
        print(printable(line))
    return 0
