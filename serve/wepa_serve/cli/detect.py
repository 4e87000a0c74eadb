"""`wepa detect`."""

import argparse
import gc
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace

from wepa_serve.cli.documents import Document, documents
from wepa_serve.cli.terminal import Commands, add_key_file, key_file, printable
from wepa_vllm import Detection, keyfile
from wepa_vllm.detection.candidates import total_tokens
from wepa_vllm.detection.model import loading
from wepa_vllm.detection.model.local import LocalModel
from wepa_vllm.detection.options import (
    DEFAULT_ALPHA,
    DEFAULT_METHOD,
    DEFAULT_NULL_KEYS,
    METHODS,
    Options,
)
from wepa_vllm.detection.pipeline import Pipeline

_BATCH_CHARACTERS = 50_000


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "detect",
        help="test texts for the watermark",
        epilog="Exit status: 0 if all texts were tested, 1 if some were unreadable, 2 on an error.",
    )
    add = parser.add_argument
    add("files", metavar="FILE", nargs="*", help="files or folders; - or none for standard input")
    add_key_file(parser)
    add("--tokenizer", metavar="MODEL", help="the generating model's folder or hub name")
    add("--model", metavar="MODEL", help="use this transformers model too; finds more in chat text")
    add("--prompt", metavar="TEXT", help="with --model: the user's message that the texts answered")
    add("--field", metavar="NAME", help="read JSON Lines and test this field (.jsonl: text)")
    add("--encoding", metavar="NAME", help="default: UTF-8, UTF-16 or Windows-1252, as found")
    add("--method", choices=METHODS, default=DEFAULT_METHOD, help="default: %(default)s")
    add(
        "--alpha",
        type=float,
        default=DEFAULT_ALPHA,
        help="false positive rate (default: %(default)s)",
    )
    add(
        "--null-keys",
        metavar="N",
        type=int,
        default=DEFAULT_NULL_KEYS,
        help="for levenshtein (%(default)s)",
    )
    add("--json", action="store_true", help="print one JSON object a line")
    parser.set_defaults(run=_run)


def _batches(stream: Iterable[Document], characters: int) -> Iterator[list[Document]]:
    """Texts in one batch share the work on their common tokens."""
    batch: list[Document] = []
    size = 0
    for document in stream:
        batch.append(document)
        size += len(document.content or "") + 100
        if size >= characters:
            yield batch
            batch, size = [], 0
    yield batch


def _in_words(result: Detection) -> str:
    p_value = f"{result.p_value:.2g}" if result.p_value else f"1e{result.log10_p_value:.0f}"
    facts = [f"p = {p_value}", f"{result.num_tokens} tokens"]
    if result.watermarked:
        facts.append(f"key {result.key_id}")
    if result.spans and result.spans[0].start is not None:
        facts.append("characters " + " ".join(f"{span.start}-{span.end}" for span in result.spans))
    if result.used_model:
        facts.append("with the model")
    verdict = "watermarked" if result.watermarked else "no watermark found"
    return f"{verdict} ({', '.join(facts)})" + (f"; {result.note}" if result.note else "")


def _check(args: argparse.Namespace) -> None:
    if not (args.tokenizer or args.model):
        raise ValueError("give --tokenizer (or --model): the model that may have written the text")
    if args.prompt and not args.model:
        raise ValueError("--prompt needs --model")
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {args.encoding}") from None


def _load(args: argparse.Namespace) -> Pipeline:
    """Most of a short run is start-up. Collecting garbage during imports, and the SciPy that Numba
    loads for BLAS calls that we never make, would be a third of it."""
    hidden = [] if args.model or "scipy.linalg" in sys.modules else ["scipy.linalg"]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None fails the import
    gc.disable()
    try:
        pipeline = Pipeline(keyfile.load(key_file(args)), *loading.load(args.tokenizer, args.model))
        pipeline.warm_up([args.method])
        return pipeline
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]


def _run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    _check(args)
    options = Options(args.method, args.alpha, args.null_keys, prompt=args.prompt)
    pipeline = _load(args)
    if (
        args.prompt
        and isinstance(pipeline.model, LocalModel)
        and pipeline.model.tokenizer.chat_template
    ):
        options = replace(options, prompt=[{"role": "user", "content": args.prompt}])
    slow = args.model or args.method == "levenshtein"
    stream = documents(args.files or ["-"], args.field, args.encoding)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    tested = failed = tokens = 0
    with tqdm(total=0, unit=" tokens", unit_scale=True, delay=2, leave=False, disable=None) as bar:
        options = replace(options, advance=bar.update)
        for batch in _batches(stream, 0 if slow else _BATCH_CHARACTERS):
            good, inputs = [], []
            for document in batch:
                try:
                    if document.problem:
                        raise ValueError(document.problem)
                    inputs.append(pipeline.tokenize(document.content))
                    good.append(document)
                except ValueError as error:
                    failed += 1
                    bar.write(printable(f"wepa: {document.source}: {error}"), sys.stderr)
            # The input is a stream, so the total grows as it is read.
            bar.total = tokens = tokens + total_tokens(inputs)
            results = pipeline.test(inputs, options)
            bar.update(tokens - bar.n)
            bar.clear()
            for document, result in zip(good, results, strict=True):
                note = "; ".join(filter(None, [result.note, document.note])) or None
                result = replace(result, note=note)
                if args.json:
                    print(json.dumps({"source": document.source, **asdict(result)}))
                else:
                    print(printable(f"{document.source}: {_in_words(result)}"))
            sys.stdout.flush()
            tested += len(good)
    if not tested and not failed:
        raise ValueError("found no text to test")
    return 1 if failed else 0
