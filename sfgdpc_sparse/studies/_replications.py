"""One replication of each study, with the paper's settings.

Each ``*_study`` function simulates one field under a condition, fits it, and returns `Measures`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.settings import Settings
from ..baselines import FPCA, SFPCA
from ..simulate import local_transfer, sfarma

# For each quantity of the study's table, a value for each component. The key "unconverged" holds
# the number of SFGDPC's components that ran out of updates.
Measures = dict[str, Any]

# The paper compares the methods on this many components.
_N_COMPONENTS = 3


@dataclass(frozen=True)
class Replication:
    """One run of a study.

    Its random draws depend on the seed and its number alone. So the conditions are paired, and the
    order of the work changes nothing.

    Attributes
    ----------
    condition : str
        The variant of the study, such as "gaussian".
    seed : int
        The seed of the whole study.
    number : int
        Which of the condition's replications this is.
    bandwidth : float
        SFPCA's bandwidth.
    cores : int
        How many cores each fit may use.
    """

    condition: str
    seed: int
    number: int
    bandwidth: float
    cores: int

    def new_generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.number])

    def sfgdpc(
        self, field: Array, n_components: int = _N_COMPONENTS, max_radius: int = 3
    ) -> Measures:
        """Fit SFGDPC, and return its NMSEs and the radii that it chose."""
        params = {"n_components": n_components, "max_radius": max_radius, "n_jobs": self.cores}
        components = fit_field(field, Settings.check(params)).components
        return {
            "SFGDPC": [component.nmse for component in components],
            "radius": [component.chosen.radius for component in components],
            "unconverged": sum(not component.chosen.converged for component in components),
        }

    def sfpca(self, field: Array, filter_radius: int, n_frequencies: int) -> Array:
        """Fit SFPCA, and return its NMSE after each component."""
        model = SFPCA(
            _N_COMPONENTS,
            bandwidth=self.bandwidth,
            filter_radius=filter_radius,
            n_frequencies=n_frequencies,
            n_jobs=self.cores,
        )
        return model.fit(field).nmse_

    def all_methods(self, field: Array, filter_radius: int, n_frequencies: int) -> Measures:
        """Fit SFPCA with those arguments, FPCA and SFGDPC."""
        sfpca_nmse = self.sfpca(field, filter_radius, n_frequencies)
        fpca_nmse = FPCA(_N_COMPONENTS).fit(field).nmse_
        return {"FPCA": fpca_nmse, "SFPCA": sfpca_nmse} | self.sfgdpc(field)


def sfarma_study(run: Replication) -> Measures:
    """Compare the methods on Simulation 1. The condition is the law of the innovations."""
    field = sfarma(innovations=run.condition, random_state=run.new_generator())
    return run.all_methods(field, filter_radius=3, n_frequencies=100)


def transfer_study(run: Replication) -> Measures:
    """Compare the methods on Simulation 2, which is "stationary" or "nonstationary"."""
    stationary = run.condition == "stationary"
    field = local_transfer(stationary=stationary, random_state=run.new_generator())
    return run.all_methods(field, filter_radius=9, n_frequencies=200)


# How each condition departs from Simulation 2.
_RADIUS_SCENARIOS: dict[str, dict[str, Any]] = {
    "baseline": {},
    "small field": {"grid_shape": (20, 20)},
    "large field": {"grid_shape": (60, 60)},
    "higher noise": {"noise": 0.3},
    "lag-zero loading": {"radius": 0},
    "larger radius": {"radius": 3},
}


def radius_study(run: Replication) -> Measures:
    """Find the radius that SFGDPC chooses for its first component."""
    field = local_transfer(**_RADIUS_SCENARIOS[run.condition], random_state=run.new_generator())
    return run.sfgdpc(field, n_components=1, max_radius=4)


class _FilterSweep(NamedTuple):
    grid_shape: tuple[int, int]
    filter_radii: tuple[int, ...]


_FILTER_SWEEPS = {
    "40x40": _FilterSweep(grid_shape=(40, 40), filter_radii=(3, 5, 7, 9)),
    "60x60": _FilterSweep(grid_shape=(60, 60), filter_radii=(9, 11, 13, 14)),
}


def filter_radius_study(run: Replication) -> Measures:
    """Compare SFGDPC with SFPCA at several filter radii L, on Simulation 2."""
    sweep = _FILTER_SWEEPS[run.condition]
    field = local_transfer(sweep.grid_shape, random_state=run.new_generator())
    measures = {
        f"SFPCA L={radius}": run.sfpca(field, filter_radius=radius, n_frequencies=200)
        for radius in sweep.filter_radii
    }
    return measures | run.sfgdpc(field)


class CountCase(NamedTuple):
    """A condition of the study of the number of components.

    Attributes
    ----------
    n_components : int
        How many latent maps make the field.
    radius : int
        The radius of their windows.
    side : int
        The side of the square grid.
    noise : float
        The level of the noise. The paper's is 0.15.
    """

    n_components: int
    radius: int
    side: int
    noise: float


def _count_cases() -> dict[str, CountCase]:
    """Return the conditions of `count_study`, by name."""
    designs = [(1, side, noise) for side in (20, 40) for noise in (0.15, 0.5, 1.0)]
    designs.append((2, 40, 0.15))
    cases = {}
    for radius, side, noise in designs:
        for n_components in (1, 2, 3):
            name = f"{n_components} field(s) of radius {radius}, {side}x{side}, noise {noise}"
            cases[name] = CountCase(n_components, radius, side, noise)
    return cases


COUNT_CASES = _count_cases()


def count_study(run: Replication) -> Measures:
    """Find the number of components by ``n_components="auto"``, and by Bai and Ng's criterion."""
    case = COUNT_CASES[run.condition]
    field = local_transfer(
        (case.side, case.side),
        radius=case.radius,
        noise=case.noise,
        n_components=case.n_components,
        random_state=run.new_generator(),
    )
    params = {"n_components": "auto", "max_radius": 2, "boundary": "clamp", "n_jobs": run.cores}
    components = fit_field(field, Settings.check(params)).components
    return {"SFGDPC": [len(components)], "Bai and Ng": [bai_ng_count(field)], "unconverged": 0}


def bai_ng_count(field: Array, most: int = 12) -> int:
    """Return the number of principal components by the criterion IC₂ of Bai and Ng (2002).

    It is the k, from 1 to `most`, that minimises log V(k) + k·(N + m)/(Nm)·log min(N, m), where
    V(k) is the error that k components leave.
    """
    n_sites = field[..., 0].size
    m = field.shape[2]
    penalty = (n_sites + m) / (n_sites * m) * np.log(min(n_sites, m))
    nmse = FPCA(most).fit(field).nmse_
    criterion = np.log(nmse) + penalty * np.arange(most)  # up to a constant
    return 1 + int(criterion.argmin())
