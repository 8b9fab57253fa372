"""The built-in theory spectra, the example campaigns of `mcsim init`, and the SLURM template."""
