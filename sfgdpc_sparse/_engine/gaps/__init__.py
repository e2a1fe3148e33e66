"""Curves of which some samples are missing.

- `handling`: which curves have too many gaps, and whether they are refused, masked or predicted.
  Start here, at `handle_gaps`.
- `prediction`: the normal model of a field's curves that predicts the missing samples.

The function `fill` adds the neighbours to that prediction. Start at `filling`.

- `filling`: predicts each gap, and adds the kriged residuals of its neighbours.
- `neighbours`: the table of the sites from which a gap may be kriged.
- `correlogram`: how the residuals' correlation falls with distance.
- `trial`: chooses the filler for a field, and measures it, on values that it hides.
"""
