"""Turns keys and input files into a model of the observation and its estimators."""
