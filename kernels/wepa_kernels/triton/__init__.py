"""Triton kernels. Sampling works on device tensors; detection takes and gives NumPy arrays."""
