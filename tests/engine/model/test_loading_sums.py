"""The cross products of the design, at every width that their tiles treat differently."""

import numpy as np
import pytest

from samples import assert_close
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.model.design import Design
from sfgdpc_sparse._engine.model.loading_update import NO_WHITENER
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._engine.sites.subgrids import SubgridGroup


@pytest.mark.parametrize("n_values", [1, 2, 7, 8, 9, 23, 64])
@pytest.mark.parametrize("radius", [0, 1, 3])
def test_the_sums_are_those_of_the_whole_design(n_values, radius):
    rng = np.random.default_rng([n_values, radius])
    kept = rng.random((23, 29)) >= rng.choice([0, 0.1])
    weights = rng.uniform(0.5, 2, kept.sum() * rng.integers(2))
    design = Design(SubgridGroup(Lattice(kept, weights=weights)), (radius,), ThreadPool())
    scores, data = rng.normal(size=(1, kept.sum())), rng.normal(size=(1, kept.sum(), n_values))
    plain = design.matrix(scores)
    triangle = np.triu(rng.normal(size=(plain.shape[1],) * 2))
    for whitener, rows in (NO_WHITENER, plain), (triangle, plain @ triangle):
        sums, weighted = design.sums(scores, data, whitener), rows.T
        weighted = weighted * weights if len(weights) else weighted
        assert_close(np.triu(sums.ftf), np.triu(weighted @ rows))
        assert_close(sums.ftz, weighted @ data[0])
