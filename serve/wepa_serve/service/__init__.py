"""The HTTP detection service, beside vLLM or `standalone`.

`routes` takes calls in the form that `protocol` gives, and `answering` queues and answers them.
"""
