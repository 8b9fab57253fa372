"""The order in which run, predict, estimate and reduce do their work."""
