"""Curves of which some samples are missing.

- `handling`: which curves have too many gaps, and whether they are refused, masked or predicted.
  Start here, at `handle_gaps`.
- `prediction`: the normal model of a field's curves that predicts the missing samples.
"""
