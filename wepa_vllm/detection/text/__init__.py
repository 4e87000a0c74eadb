"""Stage 1: from an input to candidates, the token sequences that the model may have written."""
