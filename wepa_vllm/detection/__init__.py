"""From a text to a verdict. Imports neither vLLM nor torch unless a model is asked for.

`pipeline` runs the stages, each of which is a folder: `text`, `models`, `expectation`,
`evidence` and `verdict`. A stage imports only from those before it, and from `common`.
"""
