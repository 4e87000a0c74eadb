"""Testing many documents, as `wepa detect` and `wepa scan` both do."""
