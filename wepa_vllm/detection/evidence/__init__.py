"""Stage 4: the evidence E that a candidate holds under a key.

`weights` lists the hypotheses of a test, each with its share of alpha. `scoring` has the scorer of
each kind of key give them their evidence, and keeps a `Score`, which alone outlives this stage.
"""
