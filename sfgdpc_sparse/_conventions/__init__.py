"""What every layer shares: array types, argument checks, warnings, the estimator protocol."""
