"""Band powers and their covariances as users see them, in memory or in results.h5."""
