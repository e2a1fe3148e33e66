"""From sampled curves to coefficients."""
