"""From a field's sampled curves to the coefficients that are fitted, and back.

- `representation`: the chosen basis, and the steps that apply it to a field. Start here.
- `projection`: the numerical work: least squares with gaps, principal functions, Gram matrices.
"""
