"""Stage 3: the evidence E that a candidate holds under a key.

Each kind of key has a folder that meets `interface`, and `kinds` finds it for a key.
"""
