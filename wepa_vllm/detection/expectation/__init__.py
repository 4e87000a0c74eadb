"""Stage 3: what the text and the model expect of each token. No key enters here."""
