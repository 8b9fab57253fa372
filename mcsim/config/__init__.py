"""Reads and checks a campaign's TOML file, fills in defaults, and lists its input files."""
