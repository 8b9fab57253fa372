"""The time, the memory and the disk that a campaign needs."""
