"""Stage 4: from evidence to a p-value, the keys that matched, and their spans."""
