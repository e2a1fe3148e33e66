"""The result format: its schema, reading, writing and reconstruction."""
