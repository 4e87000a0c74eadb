"""The evaluation on a 1.7B model: python -m benchmarks.evaluation.large --data FOLDER

The folder holds chat.jsonl, news.jsonl, tasks.jsonl and languages.jsonl. Answers and the model's
views of them are cached, so a run that is stopped goes on where it was.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import results
from benchmarks.evaluation import (
    adding_up,
    changes,
    cold,
    conversations,
    doubted_words,
    languages,
    large_forgery,
    many_keys,
    one_answer,
    plots,
    tails,
    variety,
)
from benchmarks.evaluation.bench import Bench
from testbed import large_model
from testbed.prompts import SMALL_MODEL
from testbed.store import Store
from testbed.tasks import FITTED

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        one_answer.one_answer,
        one_answer.limit,
        one_answer.every_scheme,
        one_answer.outcomes,
        changes.edits,
        changes.travel,
        changes.through_tools,
        changes.rewrites,
        changes.first_look,
        adding_up.several_answers,
        adding_up.continued,
        adding_up.among_human_texts,
        adding_up.spans,
        many_keys.many_keys,
        cold.cold,
        variety.variety,
        conversations.conversations,
        large_forgery.forgery,
        large_forgery.traces,
        doubted_words.doubted_words,
        doubted_words.doubts_in_hard_cases,
        languages.languages,
        tails.tail,
        tails.human_pools,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help="see docs/evaluation.md")
    parser.add_argument("--model", default=large_model.NAME, help="folder or hub name")
    parser.add_argument("--cache", type=Path, default=Path(".cache/evaluation"))
    parser.add_argument("--tuning", action="store_true", help="use the prompts kept for tuning")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--out", type=Path, default=results.FOLDER)
    args = parser.parse_args()

    model = large_model.LargeModel(args.model, args.data, args.cache)
    tasks = model.tuning[FITTED:] if args.tuning else model.reported
    bench = Bench(model, tasks, Store(args.cache, SMALL_MODEL))
    experiments = {name: partial(EXPERIMENTS[name], bench) for name in args.only}
    file = args.out / ("large-tuning.json" if args.tuning else "large.json")
    measured = results.collect(file, {"model": args.model}, experiments)
    if "one_answer" in measured:
        plots.found_by_length(measured["one_answer"], file.with_suffix(".png"))


if __name__ == "__main__":
    main()
