"""Serve a small model, generate through the openai client, and test what comes back.

python -m scripts.demo MODEL [--stay]
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from openai import OpenAI

from scripts.server import WEPA, server
from wepa_serve.measuring.handling import wrapped

QUESTION = [{"role": "user", "content": "Tell me a story about a lighthouse keeper."}]


def answer(client: OpenAI, model: str, **marking: object) -> str:
    extra = {"min_tokens": 100, "vllm_xargs": marking}
    reply = client.chat.completions.create(
        model=model, messages=QUESTION, max_tokens=120, temperature=1, extra_body=extra
    )
    return reply.choices[0].message.content


def edited(text: str) -> str:
    """One word in 16 is replaced, and another is dropped."""
    words = enumerate(text.split(" "))
    return " ".join("quietly" if n % 16 == 7 else word for n, word in words if n % 16 != 15)


def demonstrate(client: OpenAI, model: str) -> bool:
    ring, context = (answer(client, model, wepa_key=kind) for kind in ("ring", "context"))
    texts = {
        "An answer under a ring key": ring,
        "The same, quoted in an e-mail": wrapped(ring, 70, "> "),
        "An answer under a context key": context,
        "The same, with one word in eight edited": edited(context),
        "An answer without the mark": answer(client, model, wepa=False),
    }
    reply = client.post("/watermark/detect", body={"input": list(texts.values())}, cast_to=object)
    for (name, text), found in zip(texts.items(), reply["data"], strict=True):
        verdict = f"key {found['key_name']} found" if found["watermarked"] else "no watermark found"
        undone = f"; undid {', '.join(found['undone'])}" if found["undone"] else ""
        shown = "".join(c for c in text if c.isprintable() or c == "\n")
        print(f"\n== {name}: {verdict} (p = {found['p_value']:.2g}){undone}\n\n{shown}")
    keys = [found["key_name"] for found in reply["data"]]
    return keys == ["ring", "ring", "context", "context", None]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--stay", action="store_true", help="keep the server running afterwards")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        key_file = Path(folder, "demo.key.json")
        for action, kind in ((["keygen"], "ring"), (["keys", "add"], "context")):
            making = [WEPA, *action, key_file, "--kind", kind, "--name", kind]
            subprocess.run(making, check=True, stdout=subprocess.DEVNULL)
        command = [WEPA, "serve", args.model, "--key-file", key_file, "--enforce-eager"]
        print("Starting vLLM with throwaway keys (a minute or two)", flush=True)
        with server([*command, "--max-model-len", 1024], Path(folder, "server.log")) as url:
            as_expected = demonstrate(OpenAI(base_url=f"{url}/v1", api_key="unused"), args.model)
            if args.stay:
                print(f"\nPaste one of these texts at {url}/watermark")
                print(
                    f"The API is at {url}/v1, with the model {args.model}. Ctrl-C stops it.",
                    flush=True,
                )
                threading.Event().wait()
            return 0 if as_expected else 1


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the server is stopped too
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
