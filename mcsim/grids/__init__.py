"""The HEALPix grid, its pixel window function, and the coordinate frames of the sky."""
