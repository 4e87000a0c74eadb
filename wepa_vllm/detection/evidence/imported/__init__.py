"""Evidence under a key of vLLM's own watermark: the context keys' test, on other states."""
