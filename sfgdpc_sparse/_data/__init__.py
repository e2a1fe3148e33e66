"""Files and labels in, results out."""
