"""Running on many processes: MPI ranks, signals, progress bars and SLURM jobs."""
