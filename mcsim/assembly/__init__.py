"""Builds the model of an observation, and its estimators, from settings and input files."""
