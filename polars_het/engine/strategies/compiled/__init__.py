"""Kernels as machine code: each is traced once, and becomes a loop over vectors of rows."""
