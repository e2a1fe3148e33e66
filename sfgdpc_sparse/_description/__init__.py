"""What a fit knows of its data, and how other data is matched to that."""
