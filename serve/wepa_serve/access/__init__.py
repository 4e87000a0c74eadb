"""Access for each verifier: the `file` that lists them, and the `gate` that lets them in."""
