"""The theory spectra of the CMB and of the foregrounds."""
