"""``n_components="auto"``."""

import numpy as np
import pytest
from matplotlib import pyplot

from samples import assert_close, labelled
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, load, plot
from sfgdpc_sparse.simulate import local_transfer

OPTIONS = {"radius": 1, "boundary": "clamp", "max_iter": 25}


def driven(count, noise=0.15):
    return local_transfer(
        (16, 16), 12, radius=1, noise=noise, n_components=count, random_state=count
    )


@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_finds_the_count_by_the_gains_of_refits(count):
    values = driven(count)
    model = SFGDPC("auto", max_components=3, **OPTIONS).fit(values)
    refits = [SFGDPC(p, refit=True, **OPTIONS).fit(values) for p in (1, 2, 3, 4)]
    errors = [values.var(axis=(0, 1)).mean(), *(one.mse_[-1] for one in refits)]
    assert_close(model.gains_, -np.diff(np.log(errors)), 1e-6)
    assert model.n_components_ == count
    assert_close(model.reconstruct(), refits[count - 1].reconstruct(), 1e-6)
    assert_close(model.transform(values), refits[count - 1].transform(values), 1e-5)


def test_noise_has_no_clear_count():
    with pytest.warns(ConvergenceWarning, match="no clear count"):
        SFGDPC("auto", radius=0).fit(np.random.default_rng(0).normal(size=(20, 20, 30)))


@pytest.mark.parametrize(
    ("rank", "m", "count"), [(0, 6, 1), (2, 6, 2), (4, 6, 4), (1, 1, 1), (2, 2, 1)]
)
def test_exact_fields_and_short_curves(rank, m, count):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 9, rank)) @ np.linalg.qr(rng.normal(size=(m, m)))[0][:rank]
    model = SFGDPC("auto", radius=0).fit(values)
    assert model.n_components_ == count
    assert np.isfinite(model.gains_).all()


def test_it_resumes_between_refits(tmp_path):
    def model():
        return SFGDPC("auto", max_components=2, **OPTIONS)

    refits = []
    model().fit(
        driven(2),
        checkpoint=tmp_path,
        callback=lambda now: not now.component and len(refits.append(0) or refits) > 50,
    )
    assert_close(model().fit(driven(2), checkpoint=tmp_path).gains_, model().fit(driven(2)).gains_)


def test_the_command_saves_and_draws_the_gains(fit_files, command):
    labelled(driven(2)).to_netcdf("in.nc")
    result, _ = fit_files("in.nc", "--n-components", "auto", "--max-components", 2)
    assert (result.sizes["component"], result.sizes["count"], result.format_version) == (2, 3, 3)
    np.testing.assert_array_equal(load("out.nc").gains_, result.gains)
    assert command("transform", "out.nc", "in.nc", "--out", "new.nc")[0] == 0
    assert_close(load("new.nc").scores_, load("out.nc").transform(driven(2)))
    figure = plot.gains("out.nc")
    assert [bar.get_height() for bar in figure.axes[0].patches] == result.gains.values.tolist()
    pyplot.close(figure)
    fit_files("in.nc")
    assert "--n-components auto" in command("plot", "out.nc", "--kind", "gains")[2]
