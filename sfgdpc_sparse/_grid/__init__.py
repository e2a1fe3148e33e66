"""Sites on a grid: which are kept, their windows, and which way the grid runs."""
