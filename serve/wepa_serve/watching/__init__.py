"""Watching a vLLM server: its canary, its self-test, and what it decided for each request."""
