"""Mathematics on the sphere: harmonic transforms, spectra, binning and mode coupling."""
