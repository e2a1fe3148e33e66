"""One replication of each study, with the paper's settings."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .._base.types import Array
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.settings import Settings
from ..baselines import FPCA, SFPCA
from ..simulate import local_transfer, sfarma

Measures = dict[str, Any]
_SCENARIOS: dict[str, dict[str, Any]] = {
    "baseline": {},
    "small field": {"grid_shape": (20, 20)},
    "large field": {"grid_shape": (60, 60)},
    "higher noise": {"noise": 0.3},
    "lag-zero loading": {"radius": 0},
    "larger radius": {"radius": 3},
}
_SWEEPS = {"40x40": ((40, 40), (3, 5, 7, 9)), "60x60": ((60, 60), (9, 11, 13, 14))}


@dataclass(frozen=True)
class Replication:
    """Its draws depend on the seed and its number alone, so conditions are paired and the
    order of the work changes nothing."""

    condition: str
    seed: int
    number: int
    bandwidth: float
    cores: int

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.number])

    def sfgdpc(self, field: Array, n_components: int = 3, max_radius: int = 3) -> Measures:
        params = {"n_components": n_components, "max_radius": max_radius, "n_jobs": self.cores}
        components = fit_field(field, Settings.check(params)).components
        return {
            "SFGDPC": [part.nmse for part in components],
            "radius": [part.chosen.radius for part in components],
            "unconverged": sum(not part.chosen.converged for part in components),
        }

    def sfpca(self, field: Array, filter_radius: int, n_frequencies: int) -> Array:
        model = SFPCA(
            3,
            bandwidth=self.bandwidth,
            filter_radius=filter_radius,
            n_frequencies=n_frequencies,
            n_jobs=self.cores,
        )
        return model.fit(field).nmse_

    def all_methods(self, field: Array, filter_radius: int, n_frequencies: int) -> Measures:
        spectral = self.sfpca(field, filter_radius, n_frequencies)
        return {"FPCA": FPCA(3).fit(field).nmse_, "SFPCA": spectral, **self.sfgdpc(field)}


def sfarma_study(run: Replication) -> Measures:
    return run.all_methods(sfarma(innovations=run.condition, random_state=run.rng), 3, 100)


def transfer_study(run: Replication) -> Measures:
    field = local_transfer(stationary=run.condition == "stationary", random_state=run.rng)
    return run.all_methods(field, 9, 200)


def radius_study(run: Replication) -> Measures:
    return run.sfgdpc(local_transfer(**_SCENARIOS[run.condition], random_state=run.rng), 1, 4)


def filter_radius_study(run: Replication) -> Measures:
    shape, radii = _SWEEPS[run.condition]
    field = local_transfer(shape, random_state=run.rng)
    return {f"SFPCA L={radius}": run.sfpca(field, radius, 200) for radius in radii} | run.sfgdpc(
        field
    )


# The latent fields, their windows' radius, the grid's side, and the noise. The paper's is 0.15.
COUNT_CASES = {
    f"{count} field(s) of radius {radius}, {side}x{side}, noise {noise}": (
        count,
        radius,
        side,
        noise,
    )
    for radius, side, noise in [*product([1], (20, 40), (0.15, 0.5, 1.0)), (2, 40, 0.15)]
    for count in (1, 2, 3)
}


def bai_ng_count(field: Array, most: int = 12) -> int:
    """The number of EOFs by the criterion IC₂ of Bai and Ng (2002)."""
    n_sites, m = field[..., 0].size, field.shape[2]
    penalty = (n_sites + m) / (n_sites * m) * np.log(min(n_sites, m))
    return 1 + int((np.log(FPCA(most).fit(field).nmse_) + penalty * np.arange(most)).argmin())


def count_study(run: Replication) -> Measures:
    count, radius, side, noise = COUNT_CASES[run.condition]
    field = local_transfer(
        (side, side), radius=radius, noise=noise, n_components=count, random_state=run.rng
    )
    params = {"n_components": "auto", "max_radius": 2, "boundary": "clamp", "n_jobs": run.cores}
    found = fit_field(field, Settings.check(params)).components
    return {"SFGDPC": [len(found)], "Bai and Ng": [bai_ng_count(field)], "unconverged": 0}
