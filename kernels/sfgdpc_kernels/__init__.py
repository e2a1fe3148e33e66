"""Numba kernels behind sfgdpc_sparse: arrays in, arrays out. Not a public interface."""
