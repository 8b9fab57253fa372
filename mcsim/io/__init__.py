"""Reading the user's files, and writing files for the user.

Each reader takes a `Source`, which is a path with options such as `units`. It returns a `Reading`,
which is the values with a description. An ambiguous file raises the error `Doubt`.
"""
