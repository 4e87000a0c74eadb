"""Stage 4: the evidence E that a candidate holds under a key.

Each kind of key has a folder that meets `interface`, and `kinds` finds it for a key. `trials`
sums up its windows as a `Score`, which is all that outlives this stage.
"""
