"""The HTTP API, its metrics and web page, and the `wepa` command. Nothing here is for import."""
