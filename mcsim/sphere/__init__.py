"""The grid, harmonic modes and their labels, coupling matrices, Wick sums and frames."""
