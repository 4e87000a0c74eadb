"""The paper's constructions that are for study, not for serving. Not a stable interface."""
