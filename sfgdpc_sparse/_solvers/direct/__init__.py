"""Cholesky factors, and the solution of least norm."""
