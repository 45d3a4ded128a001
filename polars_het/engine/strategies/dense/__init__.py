"""Kernels on blocks of rows as NumPy arrays, with BLAS for the sums."""
