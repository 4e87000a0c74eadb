"""Fit the likelihood test's weights: python -m fitting --data FOLDER

For each kind of key, two small networks, one with a model's view and one without, give each token
its mixture and its edit chances under each regime. They maximise the expected evidence on marked
text. Whatever they learn, p-values stay valid; only the power changes.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from fitting import context, entropy, ring, training
from fitting.mix import Mix
from testbed import large_model
from testbed.prompts import SMALL_MODEL, instructions, split_prompts
from testbed.tasks import FITTED
from wepa_vllm import detection

_KINDS = {"ring": ring, "context": context}
# For each network: the sizes of its hidden layers, and the decay of its weights
_NETWORKS = {"text": ([64, 32], 0.1), "model": ([96, 64], 0.15)}


def _write(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def _arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="see docs/evaluation.md")
    add("--model", default=SMALL_MODEL, help="folder or hub name")
    add("--large-model", default=large_model.NAME, help="with the same tokenizer")
    add("--answers", type=Path, default=large_model.ANSWERS, help="where its answers are kept")
    add("--cache", type=Path, default=Path(".cache/evaluation"), help="of views and generated text")
    add("--kind", nargs="+", choices=_KINDS, default=list(_KINDS))
    add("--prompts", type=int, default=60, metavar="N", help="for chat (default: %(default)s)")
    add("--tasks", type=int, default=FITTED, metavar="N", help="of the mix (default: %(default)s)")
    add("--steps", type=int, default=3000, help="of training (default: %(default)s)")
    add("--out", type=Path, default=Path(detection.__file__).parent, help="laid out as that folder")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    args = _arguments(arguments)
    _, unreported = split_prompts(instructions(args.data / "chat.jsonl"))
    large = large_model.LargeModel(args.large_model, args.data, args.cache, args.answers)
    mix = Mix(args.model, args.cache, unreported[: args.prompts], large, large.tuning[: args.tasks])
    fitted_on = {
        "models": [Path(name).name for name in (args.model, args.large_model)],
        "prompts": len(mix.prompts),
        "tasks": len(mix.tasks),
        "steps": args.steps,
    }
    weights: dict[str, dict[str, Any]] = {kind: {"fitted_on": fitted_on} for kind in args.kind}
    factors = {}
    for name, (hidden, decay) in _NETWORKS.items():
        with_model = name == "model"
        examples = mix.examples(with_model)
        for kind in args.kind:
            data = _KINDS[kind].tokens(examples)
            student = _KINDS[kind].Student(data, hidden)
            training.train(student, data, args.steps, decay)
            nats = training.nats_by_regime(student, data)
            print(f"{kind}, {name}: nats a token by regime: {nats}", flush=True)
            features = _KINDS[kind].feature_names(with_model)
            weights[kind][name] = {"features": features, **student.stored()}
            if kind == "context":
                factors[name] = entropy.fit(student, mix.typical(with_model))
    for kind, its_weights in weights.items():
        _write(args.out / "evidence" / kind / "weights.json", its_weights)
    if factors:
        _write(args.out / "expectation" / "entropy.json", factors)


if __name__ == "__main__":
    main()
