"""Numba kernels. They release the GIL, and `threads` spreads them over a pool.

Import them only where they are first used. Every vLLM in the environment imports our plugin, key or
no key, and loading Numba takes time.
"""
