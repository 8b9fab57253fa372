"""The campaign file: its keys, their defaults and refusals, and the files that the keys name."""
