"""How kernels are compiled. No other package imports Numba."""
