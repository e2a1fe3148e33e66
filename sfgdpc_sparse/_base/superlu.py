"""How to make SciPy's SuperLU factor a symmetric positive definite matrix."""

from typing import Any

# Arguments of `splu` and `spilu`: one ordering for rows and columns, and pivots on the diagonal.
SYMMETRIC_LU: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
