"""Evidence under a ring: the likelihood ratio, summed over all alignments of a text to its states.

`prior` says which alignments are likely, and sees only the key's shape. `scorer` sums over them,
with the `noise` of the real key. `levenshtein` is the paper's own test.
"""
