"""Kernels that numba compiles, with one realisation in each SIMD lane."""
