"""Reading input files, and the result file."""
