"""Names that the results and the store of a campaign share."""

RESULTS = "results.h5"

# The skies' own spectra are stored like an estimator's samples, under a name that none can have.
INPUT_SPECTRA = ""
