"""The pixels of a map: the HEALPix and CAR grids, their pixel windows, and coordinate frames."""
