"""Checks, advice, ranking and comparison, as numbers."""
