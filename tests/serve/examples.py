"""The docs' examples. `sh` and `python` blocks run as they stand; `console` and `py` blocks, which
install things or start engines, are covered by the install and engine tests."""

import re
import sys

from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def commands(url, model):
    for page in PAGES:
        for language, code in re.findall(
            r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M
        ):
            code = code.replace("http://localhost:8000", url)
            # The test server goes by the model's hub name; files come from its local folder.
            code = re.sub(f'(?<!model="){MODEL}', str(model), code)
            yield [sys.executable, "-c", code] if language == "python" else ["bash", "-ec", code]
