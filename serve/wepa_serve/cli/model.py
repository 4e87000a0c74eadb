"""The flags that give a detector its tokenizer and model."""

import argparse
import os
import sys

from wepa_serve.cli.terminal import printable, secret
from wepa_vllm.internal import LanguageModel, ModelUnavailable, TextTokenizer, loading

MODEL_API_KEY = "WEPA_MODEL_API_KEY"
_SECONDS = 60.0


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    either = parser.add_mutually_exclusive_group().add_argument
    add("--tokenizer", metavar="MODEL", help="the generating model's folder or hub name")
    either("--model", metavar="MODEL", help="run this model too; it finds far more in chat text")
    either("--model-url", metavar="URL", help="or ask the vLLM server that has it")
    add(
        "--model-name",
        metavar="NAME",
        help="the model or LoRA adapter on that server (default: the first that it lists)",
    )
    add(
        "--model-api-key-file",
        metavar="FILE",
        help=f"holds that server's API key (default: ${MODEL_API_KEY})",
    )
    add(
        "--model-timeout",
        metavar="SECONDS",
        type=float,
        default=_SECONDS,
        help="for one request to that server, retries included (default: %(default)g)",
    )


def check_flags(args: argparse.Namespace) -> None:
    if not (args.tokenizer or args.model):
        raise ValueError("give --tokenizer (or --model): the model that may have written the text")
    if args.model_name and not args.model_url:
        raise ValueError("--model-name names a model on the server of --model-url; give that too")


def load(args: argparse.Namespace) -> tuple[TextTokenizer | None, LanguageModel | None]:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "0" if sys.stderr.isatty() else "1")
    tokenizer, local = loading.load(args.tokenizer, args.model)
    if not args.model_url or tokenizer is None:
        return tokenizer, local
    from wepa_vllm.internal.remote import Connection, RemoteModel, UnknownName, WrongTokenizer

    api_key = secret(args.model_api_key_file, MODEL_API_KEY)
    connection = Connection(args.model_url, api_key, args.model_timeout)
    remote = RemoteModel(connection, tokenizer, args.model_name)
    try:
        remote.connect()
    except WrongTokenizer as error:
        raise ValueError(f"{error}; check --tokenizer and --model-url") from None
    except UnknownName as error:
        listed = ", ".join(remote.names(lambda: None))
        raise ValueError(f"{error}; --model-name may be {listed}") from None
    except ModelUnavailable as error:
        print(
            printable(f"wepa: {error}; until that changes, the text alone is tested"),
            file=sys.stderr,
        )
    return tokenizer, remote
