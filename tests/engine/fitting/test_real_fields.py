"""Results of an independent NumPy/SciPy implementation of the paper, on real data."""

import pytest

from samples import (
    INSTALLED_SOLVERS,
    SOLVERS,
    SPARSE_SOLVERS,
    a1b,
    assert_same_start,
    era5,
    ostia,
    wyoming,
)
from sfgdpc_sparse import SFGDPC

# For each component: radius, cumulative NMSE, the updates at each radius, and the chosen BIC.
EXPECTED = {
    ostia: [(3, 0.055248089, [1, 104, 144, 500], -473604.021)],
    a1b: [(2, 0.150302098, [1, 180, 338], -49814.512)],
    era5: [(2, 0.0763765703, [1, 400, 170], -60394.171)],
    wyoming: [(2, 0.0675561108, [1, 103, 111], 2593.05), (0, 0.0560065385, [1, 39, 93], -5652.469)],
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_on_a_small_field(solver):
    check(wyoming, solver)


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
def test_the_sparse_solvers_on_a_field_of_the_papers_size(solver):
    model = check(a1b, solver)
    if solver == "auto":
        assert_same_start("dense", model, a1b())


@pytest.mark.parametrize("case", [ostia, era5])
def test_the_default_solver_on_long_fits_and_the_others_at_their_start(case):
    model = check(case, "auto")
    for solver in INSTALLED_SOLVERS:
        assert_same_start(solver, model, case())


def check(case, solver):
    expected = EXPECTED[case]
    model = SFGDPC(len(expected), len(expected[0][2]) - 1, solver=solver).fit(case())
    for number, (radius, nmse, updates, bic) in enumerate(expected):
        assert model.radii_[number] == radius
        assert model.nmse_[number] == pytest.approx(nmse, rel=1e-6)
        assert [record.n_iter for record in model.candidates_[number]] == updates
        assert model.candidates_[number][radius].criterion == pytest.approx(bic, abs=2e-3)
    return model
