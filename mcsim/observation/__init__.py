"""What is observed: theory spectra, beam, scan, masks, noise and the random streams."""
