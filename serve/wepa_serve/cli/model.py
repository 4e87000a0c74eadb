"""The flags that give a detector its tokenizer and model."""

import argparse
import os
import sys

from wepa_serve.cli.terminal import printable, secret
from wepa_vllm.internal.models import LanguageModel, ModelUnavailable, loading
from wepa_vllm.internal.text import TextTokenizer

MODEL_API_KEY = "WEPA_MODEL_API_KEY"
_SECONDS = 60.0


def add_tokenizers(parser: argparse.ArgumentParser, required: bool = False) -> None:
    text = (
        "the generating model's folder or hub name; repeat it for each model that may have written"
    )
    parser.add_argument(
        "--tokenizer", metavar="MODEL", action="append", required=required, help=text
    )


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    either = parser.add_mutually_exclusive_group().add_argument
    add_tokenizers(parser)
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


def names(args: argparse.Namespace) -> list[str]:
    """What a call may name as its model. Results and reports give the first."""
    return list(args.tokenizer or [args.model])


def _remote(
    args: argparse.Namespace, tokenizers: list[TextTokenizer]
) -> tuple[TextTokenizer, LanguageModel]:
    """The model on the server, and which tokenizer is its own. If it is down, the first is."""
    from wepa_vllm.internal.remote import Connection, RemoteModel, UnknownName, WrongTokenizer

    api_key = secret(args.model_api_key_file, MODEL_API_KEY)
    connection = Connection(args.model_url, api_key, args.model_timeout)
    for tokenizer in tokenizers:
        remote = RemoteModel(connection, tokenizer, args.model_name)
        try:
            remote.connect()
        except WrongTokenizer as error:
            problem = str(error)
            continue
        except UnknownName as error:
            listed = ", ".join(remote.names(lambda: None))
            raise ValueError(f"{error}; --model-name may be {listed}") from None
        except ModelUnavailable as error:
            warning = f"wepa: {error}; until that changes, the text alone is tested"
            print(printable(warning), file=sys.stderr)
        return tokenizer, remote
    raise ValueError(f"{problem}; check --tokenizer and --model-url")


def load(args: argparse.Namespace) -> tuple[list[TextTokenizer], LanguageModel | None]:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "0" if sys.stderr.isatty() else "1")
    tokenizers, local = loading.load(args.tokenizer or [], args.model)
    if not args.model_url:
        return tokenizers, local
    own, remote = _remote(args, tokenizers)
    return [own, *(each for each in tokenizers if each is not own)], remote
