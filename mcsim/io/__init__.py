"""Reading the user's files, and writing files for the user.

Each reader takes a `Source`, which is a file with the facts that the user states about the file,
and returns a `Reading`. If a file could mean two things, the reader raises a `Doubt`.
"""
