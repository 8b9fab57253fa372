"""Builds the estimators, and the description of the sky and the instrument, from the settings."""
