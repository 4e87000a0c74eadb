"""From a text to a verdict. Imports neither vLLM nor torch unless a model is asked for."""
