"""`wepa detect`."""

import argparse
import atexit
import contextlib
import gc
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

from wepa_serve.bulk import results
from wepa_serve.cli import model, verify
from wepa_serve.cli.terminal import Commands, add_key_file, add_test_flags, key_files, printable
from wepa_serve.reading import FORMATS, ReadOptions, read_paths
from wepa_serve.service import settings
from wepa_vllm import Detection
from wepa_vllm.internal import (
    DEFAULT_METHOD,
    DEFAULT_NULL_KEYS,
    METHODS,
    BadPrompt,
    Chat,
    Control,
    KeyEntry,
    ModelUnavailable,
    Options,
    Pipeline,
    Prompt,
    keyring,
)

_MODEL_BATCH_CHARACTERS = 10_000
_VERDICTS = {
    "watermarked": "watermarked",
    "not_found": "no watermark found",
    "too_little_text": "too little text to tell",
}
Reporter = Callable[[results.DocumentResult], str]


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "detect",
        help="test texts for the watermark",
        epilog="Exit status: 0 if all texts were tested, 1 if some were unreadable, 2 on an error.",
    )
    add = parser.add_argument
    add("files", metavar="FILE", nargs="*", help="files or folders; - or none for standard input")
    add_key_file(parser, several=True)
    model.add_flags(parser)
    add("--prompt", metavar="TEXT", help="with a model: the user's message that the texts answered")
    add_test_flags(parser)
    add("--format", choices=FORMATS, help="default: by the file's content and name")
    add("--encoding", metavar="NAME", help="default: by the file's content")
    add("--header", metavar="ROW", type=int, help="the row with a table's column names; 0 for none")
    add("--method", choices=METHODS, default=DEFAULT_METHOD, help="default: %(default)s")
    add(
        "--null-keys",
        metavar="N",
        type=int,
        default=DEFAULT_NULL_KEYS,
        help="for levenshtein (%(default)s)",
    )
    verify.add_signing_flags(parser, publishes=False)
    add("--json", action="store_true", help="print one JSON object a line")
    parser.set_defaults(run=_run)


def _matches(result: Detection) -> list[str]:
    """Each key that matched, with its passages."""
    facts = []
    for key_id in result.key_ids:
        spans = [span for span in result.spans if span.key_id == key_id]
        name = spans[0].key_name if spans else result.key_name
        facts.append(f"key {key_id}" + (f' "{name}"' if name else ""))
        if spans and spans[0].start is not None:
            facts.append("characters " + " ".join(f"{span.start}-{span.end}" for span in spans))
    return facts


def _in_words(result: Detection) -> str:
    p_value = f"{result.p_value:.2g}" if result.p_value else f"1e{result.log10_p_value:.0f}"
    facts = [f"p = {p_value}", f"{result.num_tokens} tokens", *_matches(result)]
    if result.used_model:
        facts.append("with the model")
    verdict = _VERDICTS[result.outcome]
    notes = [note.text for note in result.notes if note.code != "too_few_tokens"]
    undone = "undid " + ", ".join(result.undone) if result.undone else None
    return "; ".join(filter(None, [f"{verdict} ({', '.join(facts)})", undone, *notes]))


def _reporter(args: argparse.Namespace, options: Options, keys: list[KeyEntry]) -> Reporter | None:
    verify.export_signing_flags(args)
    if (signer := settings.signer()) is None:
        return None
    from wepa_serve.reports import signing

    def report(tested: results.DocumentResult) -> str:
        document = tested.document
        assert tested.of_text is not None
        named = signing.digest(document.content) | {
            "file_sha256": document.file_sha256,
            "part": document.part,
            "has_untested_parts": bool(document.skipped),
        }
        # A reader's remarks may repeat a file's column names, which a report must not hold.
        result = asdict(tested.of_text)
        asked = replace(options, prompt=document.prompt or args.prompt)
        name = args.model_name or args.tokenizer or args.model
        return signer.sign(named, result, asked, [key.id for key in keys], name)

    return report


def _show(
    tested: results.DocumentResult, args: argparse.Namespace, reporter: Reporter | None
) -> None:
    document = tested.document
    result = tested.detection
    label = document.source + (f" ({document.id})" if document.id is not None else "")
    if result is None:
        print(printable(f"wepa: {label}: {document.problem}"), file=sys.stderr)
    elif args.json:
        about = {"source": document.source} | ({"id": document.id} if args.id_field else {})
        signed = {"report": reporter(tested)} if reporter else {}
        print(json.dumps(about | asdict(result) | signed, default=str))
    else:
        print(printable(f"{label}: {_in_words(result)}"))
        if reporter:
            print(f"report: {reporter(tested)}")


def _check(args: argparse.Namespace) -> None:
    model.check_flags(args)
    if args.prompt and not (args.model or args.model_url):
        raise ValueError("--prompt needs --model or --model-url")
    if args.header is not None and args.header < 0:
        raise ValueError("--header must be a row's number, or 0")
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {args.encoding}") from None


def _load(args: argparse.Namespace, keys: list[KeyEntry], withheld: int) -> Pipeline:
    """Load the model and the kernels. Collecting garbage meanwhile would be slow."""
    gc.disable()
    try:
        pipeline = Pipeline.of(keys, *model.load(args), withheld_keys=withheld)
        pipeline.warm_up([args.method])
        return pipeline
    finally:
        gc.freeze()
        gc.enable()
        if args.model:  # or Triton, which transformers loads, reports its frozen objects as leaks
            atexit.register(gc.unfreeze)


def _prompt(pipeline: Pipeline, question: str | None) -> Prompt | None:
    """A chat's one message, or for a model without a chat template, a completion's prompt."""
    if not question or pipeline.model is None:
        return None
    try:
        with contextlib.suppress(ModelUnavailable):
            pipeline.model.render(Chat.of(question), lambda: None)
    except BadPrompt:
        return question
    return Chat.of(question)


def _run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    _check(args)
    options = Options(args.method, args.alpha, args.null_keys, keys=args.key)
    keys = keyring.load(key_files(args))
    withheld = keyring.left_out(keys, args.key)
    keys = keyring.choose(keys, args.key)
    reporter = _reporter(args, options, keys)
    pipeline = _load(args, keys, withheld)
    how = ReadOptions(args.format, args.encoding, args.field, args.id_field, args.header)
    size = _MODEL_BATCH_CHARACTERS if pipeline.model else results.BATCH_CHARACTERS
    batches = results.batches(
        read_paths(args.files or ["-"], how, hashing=bool(reporter)),
        size * (args.method == "likelihood"),
    )
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    summary = results.Summary(args.alpha)
    with tqdm(unit=" tokens", unit_scale=True, delay=2, leave=False, disable=None) as bar:
        options = replace(options, prompt=_prompt(pipeline, args.prompt))
        work = partial(results.test, options=options, control=Control(advance=bar.update))
        for batch in batches:
            all_tested = pipeline.in_parts(work, batch)
            bar.clear()
            for tested in all_tested:
                summary.add(tested)
                _show(tested, args, reporter)
            sys.stdout.flush()
    if not summary.tested + summary.unreadable:
        raise ValueError("found no text to test")
    if summary.tested + summary.unreadable > 1:
        print(summary, file=sys.stderr)
    return 1 if summary.unreadable else 0
