"""The evaluation on small models: python -m benchmarks.evaluation [--news FILE] [--chat FILE]

Generated text, model views and scores are cached, so a run that is stopped goes on where it was.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import results
from benchmarks.evaluation import (
    constructions,
    costs,
    human_text,
    paper,
    plots,
    practice,
    small_models,
    unfamiliar,
)
from benchmarks.evaluation.corpus import COUNT, Corpus
from testbed.prompts import add_corpus_flags

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        small_models.demo_model,
        small_models.second_family,
        costs.forgery,
        costs.doubts_in_forgeries,
        costs.phrase_shift,
        costs.luck_of_keys,
        unfamiliar.random_ids,
        human_text.false_positives,
        paper.perplexity,
        paper.lengths,
        paper.attacks,
        paper.states,
        paper.bits,
        unfamiliar.documents,
        practice.chat,
        practice.word_edits_in_news,
        practice.repetition,
        constructions.undetectable_cost,
        constructions.recognition,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_corpus_flags(parser)
    parser.add_argument("--count", type=int, default=COUNT, help="texts in a cell (10 at least)")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--out", type=Path, default=results.FOLDER)
    args = parser.parse_args()

    corpus = Corpus(args.model, args.cache, args.news, args.chat, args.count)
    if not 10 <= args.count <= min(len(corpus.articles), len(corpus.chat_prompts)):
        parser.error("--count must be at least 10, and at most the number of prompts in each file")
    corpora = {
        flag: path and path.name for flag, path in (("news", args.news), ("chat", args.chat))
    }
    setup = {"model": Path(args.model).name, "count": args.count, **corpora}
    experiments = {name: partial(EXPERIMENTS[name], corpus) for name in args.only}
    plots.draw(results.collect(args.out / "evaluation.json", setup, experiments), args.out)


if __name__ == "__main__":
    main()
