"""How often an answer's text should tokenize back to the ids that were generated."""

USUAL_ROUND_TRIPS = 0.8  # at least; a model now and then writes a word in unusual pieces
ROUND_TRIP_ADVICE = (
    "Check that the tokenizer's files are the ones published with the model, and not a copy that "
    "transformers saved. A very high temperature has the same effect."
)
