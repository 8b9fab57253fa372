"""The HEALPix grid: its pixels, their window, and the frames of the sky."""
