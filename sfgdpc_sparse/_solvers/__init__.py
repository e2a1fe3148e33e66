"""Solvers of the score system. They know its windows, and pick their factors and preconditioners
by those; of curves, loadings and the loss they know nothing."""
