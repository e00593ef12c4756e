"""All that leans on what Numba does not document, or calls experimental. Only `gate.py` may import it."""
