"""The public Python interface: estimators that work on arrays, campaigns, and their results."""
