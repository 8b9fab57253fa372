"""Errors, notices, the cache of the set-up, and progress."""
