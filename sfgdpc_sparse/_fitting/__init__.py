"""Alternating least squares, radius selection and deflation."""
