import numpy as np
import pytest
import xarray as xr
from matplotlib import image, pyplot

from samples import assert_close, climate, field, labelled, record
from sfgdpc_sparse import SFGDPC, decompose, modes, plot, reconstruct
from sfgdpc_sparse.baselines import SFPCA, correlogram
from sfgdpc_sparse.simulate import local_transfer, transfer_loadings


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return decompose(
        record(), None, "fourier", 5, "day", True, n_components=2, max_radius=1, max_iter=5
    )


def test_a_map_stands_on_the_real_coordinates_unwrapped():
    data = labelled(field()).assign_coords(lon=np.arange(-5.0, 7) % 360)
    mesh = plot.scores(decompose(data.sortby("lon")[::-1], radius=0)).axes[0].collections[0]
    assert mesh.get_coordinates()[[0, -1], [0, -1]].tolist() == [[-5.5, 39.75], [6.5, 44.75]]
    np.testing.assert_array_equal(mesh.get_array(), SFGDPC(radius=0).fit(field()).scores_[0])


def test_the_lines_are_the_results_numbers(result):
    def line(figure, number=0):
        return figure.axes[0].lines[number].get_ydata()

    np.testing.assert_array_equal(line(plot.criterion(result, field=1)), result.criterion[1, 0])
    np.testing.assert_array_equal(line(plot.fields(result)), result.nmse[:, 0])
    assert line(plot.convergence(result), 1)[-1] == result.candidate_mse[0, 0, 1]
    figure = plot.curves(result, record(), field="2001-02-27", sites=[(2, 3)])
    np.testing.assert_array_equal(line(figure), record()[2, 3, 24:48])
    np.testing.assert_array_equal(line(figure, 1), reconstruct(result)[2, 3, 24:48])


def test_a_fitted_estimator_can_be_drawn():
    model = SFGDPC(radius=1, max_iter=3).fit(field(land=True))
    errors = np.sqrt(np.mean((field(land=True) - model.reconstruct()) ** 2, axis=2))
    np.testing.assert_allclose(
        plot.error_map(model).axes[0].collections[0].get_array().filled(np.nan), errors
    )


def titles(figure):
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


def test_modes_are_drawn_beside_their_dated_series(result):
    found = modes(result.isel(field=1))
    figure = plot.modes(result, field=1, n_modes=2)
    for number in (0, 1):
        pattern, series = figure.axes[2 * number : 2 * number + 2]
        assert_close(pattern.collections[0].get_array(), found.patterns[number])
        assert_close(series.lines[0].get_ydata(), found.series[number])
        np.testing.assert_array_equal(series.lines[0].get_xdata(), record().time[24:48])
        assert f"{found.shares[number].item():.0%}" in pattern.get_title()


def test_the_summary_leads_with_the_modes_and_has_no_graph_of_one_point(result):
    chosen = titles(plot.summary(result, record()))
    assert chosen[0].startswith("Mode 1")
    assert chosen[-2:] == ["BIC (choice ringed)", "Convergence"]
    fixed = titles(plot.summary(SFGDPC(radius=1, max_iter=3).fit(field())))
    assert fixed[-2:] == ["Root mean squared error", "Convergence"]
    assert titles(plot.summary(SFGDPC(radius=0).fit(field())))[-1] == "Root mean squared error"


@pytest.mark.parametrize(("far", "end"), [([30], "max"), ([30, -30], "both"), ([], "neither")])
def test_a_colour_bar_is_pointed_where_it_clips(far, end):
    values = np.resize([1.0, -1.0], 400)
    values[: len(far)] = far
    model = SFGDPC(radius=0).fit(values.reshape(20, 20, 1) * [1, 2])
    assert plot.scores(model).axes[0].collections[0].colorbar.extend == end


def test_filters_are_drawn_at_unit_mass_and_one_sign():
    values, true = local_transfer((30, 30), random_state=0), transfer_loadings()
    models = (
        SFGDPC(radius=2, max_iter=20).fit(values),
        SFPCA(bandwidth=12, n_frequencies=30).fit(values),
    )
    lines = plot.filters(true, *models).axes[0].lines
    heights = [line.get_ydata().reshape(5, 5, -1)[2, 2, :-1] for line in lines]
    assert lines[0].get_label() == "true (100% of its mass)"
    assert (np.corrcoef(heights)[0] > 0.3).all()
    similarity = correlogram(values)
    np.testing.assert_array_equal(
        plot.correlogram(similarity, 2).axes[0].lines[0].get_ydata(), similarity
    )


@pytest.mark.parametrize(
    "kind",
    [
        "summary",
        "modes",
        "scores",
        "loadings",
        "criterion",
        "convergence",
        "error",
        "curves",
        "maps",
        "fields",
    ],
)
def test_the_command_draws_every_kind(command, tmp_path, result, kind):
    result.to_netcdf(tmp_path / "result.nc")
    record().to_netcdf(tmp_path / "in.nc")
    observed = ("--input", tmp_path / "in.nc") if kind in ("curves", "maps") else ()
    assert command("plot", tmp_path / "result.nc", "--kind", kind, *observed)[0] == 0
    assert image.imread(tmp_path / f"result-{kind}.png").std() > 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--kind", "curves"), "--input"),
        (("--component", 3), "from 1 to 2"),
        (("--field", "May"), "none is 'May'"),
    ],
)
def test_bad_requests_are_named(command, tmp_path, result, options, cause):
    result.to_netcdf(tmp_path / "result.nc")
    code, _, err = command("plot", tmp_path / "result.nc", *options)
    assert code == 2
    assert cause in err


@pytest.mark.parametrize(
    "choice", [{"time": "2001-02-27T05"}, {"time": 5, "field": 1}, {"time": record().time[29]}]
)
def test_maps_show_the_chosen_time(result, choice):
    figure, fitted = plot.maps(result, record(), **choice), reconstruct(result)[..., 29]
    shown = [axes.collections[0].get_array() for axes in figure.axes[:3]]
    np.testing.assert_allclose(shown, [record()[..., 29], fitted, record()[..., 29] - fitted])
    assert figure.axes[0].get_title() == "Observed, 2001-02-27 05:00"
    with pytest.raises(ValueError, match="or a time from 2001-02-26"):
        plot.maps(result, record(), time="1999-01")


def test_a_large_map_is_thinned_to_the_picture():
    model = SFGDPC(radius=0).fit(field((4, 2000), 2))
    drawn = plot.scores(model).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn, model.scores_[0, :, ::3])


@pytest.mark.parametrize("text", ["US$ per 1% of GDP (2015 US$)", r"$\bad{$ x_1"])
def test_the_users_text_is_drawn_as_it_is(text, tmp_path):
    data = (
        record(2)[..., :6]
        .assign_attrs(units=text)
        .assign_coords(time=[f"{text}{n}" for n in range(6)])
    )
    data = data.rename(time=f"{text} band").expand_dims({f"{text} run": [f"{text}a", f"{text}b"]})
    result = decompose(data, split=f"{text} run", radius=0)
    for figure in (plot.summary(result, data), plot.maps(result, data), plot.fields(result)):
        with pyplot.rc_context({"svg.fonttype": "none"}):
            figure.savefig(tmp_path / "drawn.svg")
        drawn = (tmp_path / "drawn.svg").read_text()
        assert f"{text}a</text>" in drawn
        assert drawn.count("$") == 2 * drawn.count(text)


@pytest.mark.parametrize("options", [{"coarsen": 2}, {"region": (33, 38, 2, 8)}, {"split": "run"}])
def test_the_fitted_data_is_drawn_on_dimensions_without_an_index(options):
    row, col = np.indices((10, 12))
    planes = {"lat": (("y", "x"), 40 - row + col / 10), "lon": (("y", "x"), col + row / 10)}
    data = xr.DataArray(np.stack([field(), field(seed=1)]), planes, ("run", "y", "x", "step"))
    data = data if "split" in options else data[1]
    result = decompose(data, radius=0, **options)
    figure = plot.curves(result, data, field=-1 if "split" in options else None, sites=[(1, 2)])
    site = (data.lat == result.lat[1, 2].item()) & (data.lon == result.lon[1, 2].item())
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), field(seed=1)[site][0])


def test_a_field_of_a_stack_is_drawn_from_the_stack():
    stack = np.stack([field(), field(seed=1)])
    figure = plot.maps(SFGDPC(radius=0).fit(stack), stack, field=1, time=2)
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), stack[1, ..., 2])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_observed_maps_are_found_in_any_calendar(calendar):
    data = climate(xr.date_range("2001", periods=12, freq="MS", calendar=calendar, use_cftime=True))
    figure = plot.maps(decompose(data, radius=0), data[::-1], time=2)
    assert_close(figure.axes[0].collections[0].get_array(), data[2])


def test_a_label_that_is_no_date_is_shown_as_it_is():
    bands = xr.DataArray(field()[..., :3], dims=("y", "x", "band"))
    bands = bands.assign_coords(band=["TOA", "NIR", "T2M"])
    figure = plot.maps(decompose(bands, radius=0), bands, time="T2M")
    assert figure.axes[0].get_title() == "Observed, T2M"
