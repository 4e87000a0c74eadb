"""Stage 5: from evidence to a result. Nothing is scored here, and no secret is needed."""
