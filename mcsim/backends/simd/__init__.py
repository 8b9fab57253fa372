"""Fast CPU code, compiled by numba, that handles 16 realisations with each SIMD instruction."""
