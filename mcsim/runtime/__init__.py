"""Ranks, signals, the stored set-up, the block store and SLURM."""
