"""The evaluation: python -m benchmarks.evaluation --news NEWS.jsonl --chat CHAT.jsonl

Both files are JSON Lines with a `text` field: human-written articles, and chat instructions.
Generated text, model views and scores are cached, so a run that is stopped goes on where it was.
"""

import argparse
from pathlib import Path

from benchmarks import results
from benchmarks.evaluation import constructions, paper, plots, practice, real_text
from benchmarks.evaluation.corpus import Corpus

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        real_text.power,
        real_text.false_positives,
        paper.perplexity,
        paper.lengths,
        paper.attacks,
        paper.states,
        paper.bits,
        real_text.documents,
        practice.chat,
        practice.text_edits,
        practice.variety,
        practice.repetition,
        constructions.undetectable_cost,
        constructions.recognition,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default=".cache/demo-model", help="folder or hub name")
    parser.add_argument("--news", type=Path, required=True)
    parser.add_argument("--chat", type=Path, required=True)
    parser.add_argument("--count", type=int, default=100, help="texts in a cell (10 at least)")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--cache", type=Path, default=Path(".cache/evaluation"))
    parser.add_argument("--out", type=Path, default=results.FOLDER)
    args = parser.parse_args()

    corpus = Corpus(args.model, args.cache, args.news, args.chat, args.count)
    if not 10 <= args.count <= min(len(corpus.articles), len(corpus.chat_prompts)):
        parser.error("--count must be at least 10, and at most the number of prompts in each file")
    setup = {"model": Path(args.model).name, "count": args.count}
    experiments = {name: lambda name=name: EXPERIMENTS[name](corpus) for name in args.only}
    plots.draw(results.collect(args.out / "evaluation.json", setup, experiments), args.out)


if __name__ == "__main__":
    main()
