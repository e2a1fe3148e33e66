"""Solvers of the score system. They see a matrix and right-hand sides, and nothing else."""
