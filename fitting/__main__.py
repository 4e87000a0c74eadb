"""Fit the likelihood test's weights: python -m fitting --chat PROMPTS.jsonl

For each kind of key, two small networks, one with a model's view and one without, give each token
its mixture and its edit chances under each regime. They maximise the expected evidence on marked
text. Whatever they learn, p-values stay valid; only the power changes.
"""

import argparse
import json
from pathlib import Path

from fitting import answers, context, ring, training
from testbed.prompts import add_corpus_flags, instructions, split_prompts
from wepa_vllm.detection import evidence

_KINDS = {"ring": ring, "context": context}
# For each network: the sizes of its hidden layers, and the decay of its weights
_NETWORKS = {"text": ([40], 0.03), "model": ([96, 64], 0.1)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_corpus_flags(parser)
    add = parser.add_argument
    add("--kind", nargs="+", choices=_KINDS, default=list(_KINDS))
    add("--prompts", type=int, metavar="N", help="fit on the first N only, for a trial")
    add("--steps", type=int, default=3000, help="of training (default: %(default)s)")
    add("--out", type=Path, default=Path(evidence.__file__).parent, help="gets KIND/weights.json")
    args = parser.parse_args(arguments)

    _, unreported = split_prompts(instructions(args.chat))
    prompts = answers.split(unreported)[0][: args.prompts]
    fitted_on = {
        "model": Path(args.model).name,
        "prompts": f"{len(prompts)} of {args.chat.name if args.chat else 'those built in'}",
        "steps": args.steps,
    }
    for kind in args.kind:
        weights: dict[str, object] = {"fitted_on": fitted_on}
        for name, (hidden, decay) in _NETWORKS.items():
            data = _KINDS[kind].tokens(args.model, args.cache, prompts, name == "model")
            student = _KINDS[kind].Student(data, hidden)
            training.train(student, data, args.steps, decay)
            nats = training.nats_by_regime(student, data)
            print(f"{kind}, {name}: nats a token by regime: {nats}", flush=True)
            features = _KINDS[kind].feature_names(name == "model")
            weights[name] = {"features": features, **student.stored()}
        (args.out / kind).mkdir(parents=True, exist_ok=True)
        text = json.dumps(weights, separators=(",", ":"))
        (args.out / kind / "weights.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
