"""From a text to a verdict. Imports neither vLLM nor torch unless a model is asked for.

`pipeline` runs the stages; `docs/architecture.md` lists them with the records between them.
"""
