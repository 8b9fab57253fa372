"""Names that the results and the store of a campaign share."""

RESULTS = "results.h5"

# The skies' own spectra are stored like an estimator's samples, under a name that none can have.
INPUT_SPECTRA = ""
PREVIEW_NSIDE = 128  # the results keep no finer map
