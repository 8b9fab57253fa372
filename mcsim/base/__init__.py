"""Basic tools: errors, messages, progress reports, and the cache of one-time calculations."""
