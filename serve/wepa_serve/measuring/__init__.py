"""The edits, handling and statistics that `wepa audit` shares with the evaluation."""
