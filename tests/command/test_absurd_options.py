"""A number that no fit could use is refused at once, by name, in little memory."""

import subprocess
import sys

import numpy as np
import pytest

from samples import field, labelled, scattered
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, Points, ScoreSolver

BIG = 10**9
CASES = {
    f"fit small.nc --max-radius {BIG}": "max_radius",
    f"fit small.nc --max-radius {10**30}": "max_radius",
    f"fit small.nc --radius {BIG}": "radius",
    "fit large.nc --radius 299": "radius",
    "fit large.nc --max-radius 40": "radius",
    "fit small.nc --n-components 1000000": "n_components",
    f"fit small.nc --n-starts {BIG}": "n_starts",
    "fit large.nc --n-starts 9000 --radius 1": "n_starts",
    f"fit small.nc --spacing {BIG}": "spacing",
    f"fit small.nc --spacing 1 {10**10} --periodic": "spacing",
    f"fit small.nc --coarsen {10**30}": "coarsen",
    f"fit small.nc --basis fourier --n-basis {BIG}": "n_basis",
    f"fit small.nc --workers {BIG}": "workers",
    "fit small.nc --ridge 1e308": "ridge",
    f"compare small.nc --filter-radius {BIG}": "filter_radius",
    f"compare small.nc --n-frequencies {BIG}": "n_frequencies",
    "compare small.nc --n-components 1000000": "n_components",
    f"reproduce radius --replications {BIG}": "replications",
}
SCRIPT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
from sfgdpc_sparse._command.main import main
for words in sys.argv[1:]:
    print(main([*words.split(), *["--out", "out.nc"] * words.startswith("fit")]), file=sys.stderr)
"""


def test_the_commands_exit_2_under_a_cap_of_4_gb(tmp_path):
    labelled(field()).assign_coords(lon=30.0 * np.arange(12)).to_netcdf(tmp_path / "small.nc")
    labelled(np.random.default_rng(0).normal(size=(600, 600, 3))).to_netcdf(tmp_path / "large.nc")
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, *CASES],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    lines = [line for line in run.stderr.splitlines() if line.isdigit() or "error" in line]
    for (words, name), message, code in zip(CASES.items(), lines[::2], lines[1::2], strict=True):
        assert (code, name in message) == ("2", True), (words, message)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["large.nc", "small.nc"]


@pytest.mark.parametrize("name", ["max_radius", "radius", "n_components", "n_starts", "spacing"])
def test_the_estimator_refuses_them_too(name):
    with pytest.raises(ValueError, match=name):
        SFGDPC(**{name: BIG}).fit(field())


@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"spacing": value} for value in (1e300, 1e9, 10**400, 1e-9, 1e-320)] + [{"pooling": 10**400}],
    ids=range(6),
)
def test_absurd_windows_on_points_are_refused(options, spherical):
    values, points = scattered(spherical=spherical)
    with pytest.raises(ValueError, match=min(options)):
        SFGDPC(radius=1, **options).fit(values, sites=points)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_positions_whose_squares_are_out_of_range_are_refused(unit):
    values, points = scattered()
    with pytest.raises(ValueError, match="another unit"):
        SFGDPC(radius=1).fit(values, sites=Points(unit * points.x, unit * points.y))


def test_so_does_the_solver():
    with pytest.raises(ValueError, match="spacing"):
        ScoreSolver((5, 6), 1, spacing=10**10)


def test_a_search_by_share_stops_at_m_components():
    values = np.random.default_rng(0).normal(size=(8, 9, 3))
    with pytest.warns(ConvergenceWarning, match="outnumber the coefficients"):
        model = SFGDPC(1 - 1e-12, radius=1, ridge=0.5).fit(values)
    assert len(model.nmse_) == 3
