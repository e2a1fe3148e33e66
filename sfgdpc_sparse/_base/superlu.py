"""How to make SciPy's SuperLU order and factor a symmetric positive definite matrix."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .types import Array

# Arguments of `splu` and `spilu`: one ordering for rows and columns, and pivots on the diagonal.
SYMMETRIC_LU: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def minimum_degree_order(graph: sparse.csr_array) -> Array:
    """Return SuperLU's order for a symmetric pattern, from a cheap incomplete factor."""
    dominant = sparse.csc_array(graph + graph.nnz * sparse.identity(graph.shape[0]))
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **SYMMETRIC_LU).perm_c)
