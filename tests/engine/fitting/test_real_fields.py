"""Results of an independent NumPy/SciPy implementation of the paper, on real data."""

import pytest

from samples import SPARSE_SOLVERS, a1b, era5, ostia, slow, wyoming
from sfgdpc_sparse import SFGDPC

# For each component: radius, cumulative NMSE, the updates at each radius, and the chosen BIC.
EXPECTED = {
    ostia: [(3, 0.055248089, [1, 104, 144, 500], -473604.021)],
    a1b: [(2, 0.150302098, [1, 180, 338], -49814.512)],
    era5: [(2, 0.0763765703, [1, 400, 170], -60394.171)],
    wyoming: [(2, 0.0675561108, [1, 103, 111], 2593.05), (0, 0.0560065385, [1, 39, 93], -5652.469)],
}


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
@pytest.mark.parametrize("case", [slow(ostia), slow(a1b), slow(era5), wyoming])
def test_sparse_solvers(case, solver):
    check(case, solver)


@pytest.mark.parametrize("case", [slow(a1b), wyoming])  # the others would take it minutes
def test_dense_reference(case):
    check(case, "dense")


def check(case, solver):
    expected = EXPECTED[case]
    model = SFGDPC(len(expected), len(expected[0][2]) - 1, solver=solver).fit(case())
    for number, (radius, nmse, updates, bic) in enumerate(expected):
        assert model.radii_[number] == radius
        assert model.nmse_[number] == pytest.approx(nmse, rel=1e-6)
        assert [record.n_iter for record in model.candidates_[number]] == updates
        assert model.candidates_[number][radius].criterion == pytest.approx(bic, abs=2e-3)
