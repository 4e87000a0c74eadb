"""Evidence under a context key. There is nothing to align: a text shows its own states.

`states` reads them off the text, `prior` says what to expect in each, `compositions` where answers
may begin and end, and `claiming` which noise may be read. None of these sees a secret.
`multiplying` takes the product of the tokens' likelihood ratios under the real key. It serves any
automaton whose states follow from the text, and `scorer` adds what is particular to a context key.
"""
