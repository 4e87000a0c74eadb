"""Stage 2: the clients of language models, which give a candidate the model's view of it.

`protocol` says what is asked of a model, `local` and `remote` are two of them, and `viewer` asks.
"""
