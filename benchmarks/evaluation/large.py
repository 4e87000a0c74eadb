"""The evaluation on a 1.7B model: python -m benchmarks.evaluation.large --data FOLDER

The folder holds chat.jsonl, news.jsonl, tasks.jsonl and languages.jsonl. Answers and the model's
views of them are cached, so a run that is stopped goes on where it was.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import results
from benchmarks.evaluation import adding_up, doubted_words, languages, large_forgery, tails
from testbed import large_model

OF_ANSWERS = (
    adding_up.several_answers,
    adding_up.one_answer,
    adding_up.continued,
    adding_up.among_human_texts,
    adding_up.spans,
    large_forgery.forgery,
    doubted_words.doubted_words,
)
OF_HUMAN_TEXT = (languages.languages, tails.tail, tails.human_pools)


def main() -> None:
    names = [each.__name__ for each in (*OF_ANSWERS, *OF_HUMAN_TEXT)]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help="see docs/evaluation.md")
    parser.add_argument("--model", default=large_model.NAME, help="folder or hub name")
    parser.add_argument("--cache", type=Path, default=Path(".cache/evaluation"))
    parser.add_argument("--tuning", action="store_true", help="use the prompts kept for tuning")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--out", type=Path, default=results.FOLDER)
    args = parser.parse_args()

    model = large_model.LargeModel(args.model, args.data, args.cache)
    bench = adding_up.Bench(model, model.tuning if args.tuning else model.reported)
    experiments = {each.__name__: partial(each, bench) for each in OF_ANSWERS}
    experiments |= {each.__name__: partial(each, model) for each in OF_HUMAN_TEXT}
    file = args.out / ("large-tuning.json" if args.tuning else "large.json")
    results.collect(file, {"model": args.model}, {name: experiments[name] for name in args.only})


if __name__ == "__main__":
    main()
