"""The search for the best fit: descent at one radius, the choice of radius, and deflation."""
