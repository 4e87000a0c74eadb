"""`wepa detect`."""

import argparse
import atexit
import contextlib
import gc
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from wepa_serve.bulk import results
from wepa_serve.bulk.pools import Gatherer
from wepa_serve.bulk.roster import Roster
from wepa_serve.cli import model, verify
from wepa_serve.cli.printing import Printer
from wepa_serve.cli.terminal import Commands, add_key_file, add_test_flags, key_files, printable
from wepa_serve.reading import FORMATS, ReadOptions, paths, read_paths
from wepa_serve.service import settings
from wepa_vllm.internal import METHODS, BadPrompt, Chat, Control, Options, Pipeline, Prompt
from wepa_vllm.internal.keys import KeyEntry, keyring
from wepa_vllm.internal.models import ModelUnavailable

if TYPE_CHECKING:
    from tqdm import tqdm

_MODEL_BATCH_CHARACTERS = 10_000


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser(
        "detect",
        help="test texts for the watermark",
        epilog="Exit status: 0 if all texts were tested, 1 if some were unreadable or in no pool, "
        "2 on an error.",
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
    add("--method", choices=METHODS, default=Options.method, help="default: %(default)s")
    add(
        "--null-keys",
        metavar="N",
        type=int,
        default=Options.null_keys,
        help="for levenshtein (%(default)s)",
    )
    pooling = parser.add_mutually_exclusive_group().add_argument
    pooling("--pool", action="store_true", help="add one result for all the texts together")
    pooling("--pool-by", metavar="FIELD", help="add one for each value of a field, such as author")
    verify.add_signing_flags(parser, publishes=False)
    add("--json", action="store_true", help="print one JSON object a line")
    parser.set_defaults(run=_run)


def _printer(
    args: argparse.Namespace, how: ReadOptions, options: Options, keys: list[KeyEntry]
) -> Printer:
    verify.export_signing_flags(args)
    if (signer := settings.signer()) is None:
        return Printer(args.json, how, None)
    from wepa_serve.reports.signing import Asked

    name = args.model_name or model.names(args)[0]
    asked = Asked(options, [key.id for key in keys], name, bool(args.prompt))
    return Printer(args.json, how, (signer, asked))


def _check(args: argparse.Namespace) -> None:
    model.check_flags(args)
    if args.prompt and not (args.model or args.model_url):
        raise ValueError("--prompt needs --model or --model-url")
    if args.pool_by == "":
        raise ValueError("--pool-by needs the name of a field")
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


def _progress() -> "tqdm[Any]":
    from tqdm import tqdm

    return tqdm(unit=" tokens", unit_scale=True, delay=2, leave=False, disable=None)


def _remarks_on(roster: Roster, pools: int) -> Iterator[str]:
    if count := roster.without_group:
        yield f"wepa: {count:,} texts have no {roster.by!r}, and are in no pool"
    if fields := roster.unpooled_fields:
        yield (
            f"wepa: only the field text is pooled, and not {paths.listed(fields)}, which may hold "
            "other people's words; to pool another field, name it with --field"
        )
    if pools > 1:
        yield f"Each of the {pools:,} pools has its own chance of a false match."


def _test_pools(pipeline: Pipeline, gatherer: Gatherer, options: Options, printer: Printer) -> bool:
    """Print a result for each pool. Returns whether each text has a group with a result."""
    roster = gatherer.roster()
    pools = list(gatherer.pools(roster))
    with _progress() as bar:
        bar.set_description("Pooling", refresh=False)
        bar.total = sum(texts.pool.num_tokens for _, texts in pools)
        for plan, texts in pools:
            result = None
            if not texts.problem:
                found = pipeline.test_pool(texts.pool, options, Control(advance=bar.update))
                result = roster.noted(plan, found)
            bar.clear()
            printer.pool(roster, plan, texts, result)
    for remark in _remarks_on(roster, len(pools)):
        print(printable(remark), file=sys.stderr)
    return not roster.without_group and not any(texts.problem for _, texts in pools)


def _run(args: argparse.Namespace) -> int:
    _check(args)
    options = Options(args.method, args.alpha, args.null_keys, keys=args.key)
    keys = keyring.load(key_files(args))
    withheld = keyring.left_out(keys, args.key)
    keys = keyring.choose(keys, args.key)
    how = ReadOptions(
        args.format, args.encoding, args.field, args.id_field, args.header, group_field=args.pool_by
    )
    printer = _printer(args, how, options, keys)
    pipeline = _load(args, keys, withheld)
    size = _MODEL_BATCH_CHARACTERS if pipeline.model else results.BATCH_CHARACTERS
    batches = results.batches(
        read_paths(args.files or ["-"], how, hashing=bool(printer.signing)),
        size * (args.method == "likelihood"),
    )
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    summary = results.Summary(args.alpha)
    groups = Gatherer(args.pool_by) if args.pool or args.pool_by else None
    options = replace(options, prompt=_prompt(pipeline, args.prompt))
    with _progress() as bar:
        control = Control(advance=bar.update)
        work = partial(results.test, options=options, control=control, pooling=bool(groups))
        for batch in batches:
            all_tested = pipeline.in_parts(work, batch)
            bar.clear()
            for tested in all_tested:
                summary.add(tested)
                printer.document(tested)
                if groups:
                    groups.add(tested)
            sys.stdout.flush()
    if not summary.tested + summary.unreadable:
        raise ValueError("found no text to test")
    is_pooled = groups is None or _test_pools(pipeline, groups, options, printer)
    if summary.tested + summary.unreadable > 1:
        print(summary, file=sys.stderr)
    return 1 if summary.unreadable or not is_pooled else 0
