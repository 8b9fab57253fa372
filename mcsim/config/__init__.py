"""The campaign file: its keys, their checks, its costs, and the files and code that it names."""
