"""What every stage runs on: deadlines, threads, progress bars and compiled kernels."""
