"""Plain NumPy, written to be read: the definition of every operation."""
