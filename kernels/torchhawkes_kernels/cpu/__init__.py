"""The SIMD back end, compiled by numba."""
