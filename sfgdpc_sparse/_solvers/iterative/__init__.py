"""Conjugate gradients, and the routes that precondition them."""
