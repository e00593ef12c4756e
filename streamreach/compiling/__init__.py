"""How kernels are compiled. No other package imports Numba."""

LANES = 8  # the numbers that `lanes.py` takes at a time
