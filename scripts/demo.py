"""Serve a small model, generate through the openai client, and test what comes back."""

import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from openai import OpenAI

from scripts.server import WEPA, server

QUESTION = [{"role": "user", "content": "Tell me a story about a lighthouse keeper."}]


def demonstrate(client: OpenAI, model: str) -> bool:
    def answer(marked: bool) -> str:
        extra = {"min_tokens": 100, "vllm_xargs": {"wepa": marked}}
        reply = client.chat.completions.create(
            model=model, messages=QUESTION, max_tokens=120, temperature=1, extra_body=extra
        )
        return reply.choices[0].message.content

    marked = answer(True)
    print(f"\n{marked}\n")
    words = enumerate(marked.split(" "))
    edited = " ".join("quietly" if n % 16 == 7 else word for n, word in words if n % 16 != 15)
    texts = {"marked": marked, "edited (1 word in 8)": edited, "unmarked": answer(False)}

    reply = client.post("/watermark/detect", body={"input": list(texts.values())}, cast_to=object)
    for name, found in zip(texts, reply["data"], strict=True):
        verdict = "watermarked" if found["watermarked"] else "no watermark found"
        print(f"{name:22}{verdict:20}p = {found['p_value']:.2g}")
    return [found["watermarked"] for found in reply["data"]] == [True, True, False]


def main(model: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        key_file = Path(folder, "demo.key.json")
        subprocess.run([WEPA, "keygen", key_file], check=True, stdout=subprocess.DEVNULL)
        command = [WEPA, "serve", model, "--key-file", key_file, "--enforce-eager"]
        print("Starting vLLM with a throwaway key (a minute or two)", flush=True)
        with server([*command, "--max-model-len", 1024], Path(folder, "server.log")) as url:
            return 0 if demonstrate(OpenAI(base_url=f"{url}/v1", api_key="unused"), model) else 1


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the server is stopped too
    try:
        sys.exit(main(sys.argv[1]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
