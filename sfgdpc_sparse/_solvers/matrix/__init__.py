"""The score system's matrix, and products with it."""
