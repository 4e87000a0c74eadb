"""The kinds of key. Each is a probabilistic automaton: states, and keyed noise for each state.

An `Automaton` is the package's only way to a secret; users get `Key`. Code that must not see a
secret imports `shapes` alone, and `make lint` checks that.
"""
