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
from typing import Any

from openai import OpenAI

from scripts.server import WEPA, server
from wepa_serve.measuring.handling import wrapped

QUESTION = [{"role": "user", "content": "Tell me a story about a lighthouse keeper."}]
VERDICTS = {
    "watermarked": "key {} found",
    "not_found": "no watermark found",
    "too_little_text": "too little text to tell",
}


def answers(
    client: OpenAI, model: str, tokens: int = 120, count: int = 1, **marking: object
) -> list[str]:
    extra = {"min_tokens": tokens, "vllm_xargs": marking}
    reply = client.chat.completions.create(
        model=model, messages=QUESTION, max_tokens=tokens, n=count, temperature=1, extra_body=extra
    )
    return [choice.message.content for choice in reply.choices]


def detect(client: OpenAI, texts: list[str], **options: object) -> Any:
    return client.post("/watermark/detect", body={"input": texts, **options}, cast_to=object)


def show(name: str, found: Any, text: str) -> None:
    verdict = VERDICTS[found["outcome"]].format(found["key_name"])
    undone = f"; undid {', '.join(found['undone'])}" if found["undone"] else ""
    shown = "".join(c for c in text if c.isprintable() or c == "\n")
    print(f"\n== {name}: {verdict} (p = {found['p_value']:.2g}){undone}\n\n{shown}")


def edited(text: str) -> str:
    """One word in 16 is replaced, and another is dropped."""
    words = enumerate(text.split(" "))
    return " ".join("quietly" if n % 16 == 7 else word for n, word in words if n % 16 != 15)


def single_texts(client: OpenAI, model: str, context: str) -> bool:
    (ring,) = answers(client, model, wepa_key="ring")
    texts = {
        "An answer under a ring key": ring,
        "The same, quoted in an e-mail": wrapped(ring, 70, "> "),
        "An answer under a context key": context,
        "The same, with one word in eight edited": edited(context),
        "An answer without the mark": answers(client, model, wepa=False)[0],
    }
    results = detect(client, list(texts.values()))["data"]
    for (name, text), found in zip(texts.items(), results, strict=True):
        show(name, found, text)
    return [found["key_name"] for found in results] == ["ring", "ring", "context", "context", None]


def doubted_word(client: OpenAI, context: str) -> bool:
    words = context.split(" ")
    words.insert(len(words) // 2, "bananas")
    text = " ".join(words)
    (found,) = detect(client, [text], prompt=QUESTION)["data"]
    doubted = [text[span["start"] : span["end"]] for span in found["doubted"] or ()]
    show("The answer under a context key, with one word put in", found, f"Doubted: {doubted}")
    return bool(found["watermarked"])


def pool(client: OpenAI, model: str) -> bool:
    # Beyond one for each lane, a request's samples open with too much fresh noise for such posts.
    requests = (answers(client, model, tokens=14, count=4, wepa_key="context") for _ in range(4))
    posts = [post for some in requests for post in some]
    reply = detect(client, posts, pool=True, use_model=False)
    alone = sum(found["watermarked"] for found in reply["data"])
    summary = f"One by one, {alone} of them were found. The first: {posts[0]}"
    show(f"A pool of {len(posts)} posts of a few words", reply["pooled"], summary)
    return reply["pooled"]["key_name"] == "context"


def demonstrate(client: OpenAI, model: str) -> bool:
    """Whether all came out as expected."""
    (context,) = answers(client, model, wepa_key="context")
    parts = single_texts(client, model, context), doubted_word(client, context), pool(client, model)
    return all(parts)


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
