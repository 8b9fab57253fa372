"""The arithmetic on batches of realisations."""
