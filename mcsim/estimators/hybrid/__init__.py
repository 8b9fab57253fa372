"""The hybrid estimator, which combines others with the least variance."""
