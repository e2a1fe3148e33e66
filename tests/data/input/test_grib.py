"""Every GRIB message is known by its variable, level, member, valid time and period."""

from pathlib import Path

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from samples import assert_close, assert_same_result, climate
from sfgdpc_sparse import decompose, reconstruct
from writers import grib

MAPS = (np.round(8 * climate().values) / 8)[:, ::-1]  # exact in 24 bits
START, HOUR = pd.Timestamp("2020-01-01"), pd.Timedelta("1h")


@pytest.fixture
def read(fit_files):
    """The values and dates that were read, from an exact fit."""

    def run(*arguments):
        result, err = fit_files(*arguments, "--radius", 0, "--n-components", 40)
        assert result is not None, err
        return reconstruct(result)

    return run


def test_a_map_is_dated_by_its_valid_time_in_one_file_or_many(fit_files):
    months = pd.date_range("2020", periods=24, freq="MS")
    messages = [(one, at - 6 * HOUR, {"step": 12}) for one, at in zip(MAPS, months, strict=False)]
    whole = fit_files(grib("all.grib", messages), "--split", "year")[0]
    files = [grib(f"{n}.grib", [one]) for n, one in enumerate(messages)]
    assert_same_result(fit_files(*files[::-1], "--split", "year")[0], whole, 0)
    np.testing.assert_array_equal(whole.sample_coordinate, months + 6 * HOUR)
    opened = xr.load_dataarray("all.grib", engine="cfgrib", indexpath="")
    assert_close(decompose(opened, split="year", radius=1, max_iter=5).scores, whole.scores)


def hourly_rain(count):
    """As in ERA5: steps 1 to 12 of runs at 06:00 and 18:00."""
    for one, hour in zip(MAPS, pd.date_range(START, periods=count, freq="h"), strict=False):
        start = (hour - 7 * HOUR).floor("12h") + 6 * HOUR
        step = (hour - start) // HOUR
        yield (
            one,
            start,
            {"shortName": "tp", "stepType": "accum", "stepRange": f"{step - 1}-{step}"},
        )


@pytest.mark.parametrize("edition", [1, 2])
def test_start_and_step_are_one_axis_unless_they_are_asked_for(read, edition):
    found = read(grib("rain.grib", hourly_rain(36), edition))
    assert_close(found, MAPS, 1e-6)
    np.testing.assert_array_equal(found.time, pd.date_range(START, periods=36, freq="h"))
    assert_close(read("rain.grib", "--isel", "step=0"), MAPS[7::12], 1e-6)
    grib("whole.grib", list(hourly_rain(31))[7:], edition)
    assert_close(
        read("whole.grib", "--split", "time", "--curve-dim", "step"),
        MAPS[7:31].reshape(2, 12, 9, 11),
        1e-6,
    )


def test_an_analysis_and_its_forecasts_are_one_curve(read):
    keys = [{"shortName": "2t", "step": 3 * n, "typeOfProcessedData": min(n, 1)} for n in range(12)]
    grib("run.grib", [(one, START, own) for one, own in zip(MAPS, keys, strict=False)])
    for options in ((), ("--var", "t2m"), ("--curve-dim", "step")):
        assert_close(read("run.grib", *options), MAPS[:12], 1e-6)


def test_a_name_is_one_quantity_in_every_file(read, fit_files):
    kinds = {"surface/t": 0, "tropopause/t": 8, "t2m": 16}
    keys = [{"typeOfLevel": own, "shortName": "t"} for own in ("surface", "tropopause")] + [
        {"shortName": "2t"}
    ]
    for n in range(8):
        fields = [(MAPS[first + n], own) for first, own in zip(kinds.values(), keys, strict=True)]
        fields += [(MAPS[n], {"typeOfLevel": "cloudTop", "shortName": "pres"})] * bool(n)
        grib(f"run.f{n:03}", [(one, START, own | {"step": n}) for one, own in fields])
    assert "fitted: surface/t, tropopause/t." in fit_files("run.f*", "--var", "t")[1]
    for name, first in (*kinds.items(), ("heightAboveGround/t2m", 16), ("1/t", 0)):
        assert_close(read("run.f*", "--var", name), MAPS[first : first + 8], 1e-6)


def test_unnamed_parameters_are_kept_apart(read, fit_files):
    messages = [
        (MAPS[4 * k + n], START + n * HOUR, {"parameterNumber": 240 + k})
        for n in range(4)
        for k in range(2)
    ]
    assert "unknown_0_0_240, unknown_0_0_241" in fit_files(grib("a.grib", messages))[1]
    assert_close(read("a.grib", "--var", "unknown_0_0_241"), MAPS[4:8], 1e-6)


def test_levels_and_members_are_cfgribs(read, fit_files):
    messages = [
        (
            MAPS[n],
            START + hour * HOUR,
            {
                "productDefinitionTemplateNumber": 1,
                "number": member,
                "typeOfLevel": "isobaricInhPa",
                "level": (500, 1000, 850)[level],
            },
        )
        for n, (hour, member, level) in enumerate(np.ndindex(4, 2, 3))
    ]
    theirs = xr.load_dataarray(grib("a.grib", messages), engine="cfgrib", indexpath="")
    assert_close(
        read("a.grib", "--split", "number", "--isel", "isobaricInhPa=0"), theirs[:, :, 0], 1e-6
    )
    assert_close(read("a.grib", "--isel", "number=1", "--isel", "time=-1"), theirs[1, -1], 1e-6)
    err = fit_files(grib("b.grib", messages[1:]), "--split", "number", "--isel", "isobaricInhPa=2")[
        1
    ]
    assert "1 of the maps for number (2) x time (4) have no GRIB message" in err


@pytest.mark.parametrize(
    "scanning",
    [
        {
            "jScansPositively": 1,
            "latitudeOfFirstGridPointInDegrees": 20,
            "latitudeOfLastGridPointInDegrees": 36,
        },
        {
            "iScansNegatively": 1,
            "longitudeOfFirstGridPointInDegrees": 30,
            "longitudeOfLastGridPointInDegrees": 0,
        },
        {"jPointsAreConsecutive": 1},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_values_stand_where_eccodes_puts_them(read, scanning):
    grib("a.grib", [(MAPS[n], START + n * HOUR, {} if n % 2 else scanning) for n in range(4)])
    found = read("a.grib")
    with open("a.grib", "rb") as file:
        for page in found:
            for point in eccodes.codes_grib_get_data(
                handle := eccodes.codes_grib_new_from_file(file)
            )[::7]:
                assert page.sel(latitude=point.lat, longitude=point.lon) == pytest.approx(
                    point.value
                )
            eccodes.codes_release(handle)


def test_copies_count_once_and_differing_periods_are_named(fit_files):
    keys = [
        {"shortName": "tp", "stepType": "accum", "stepRange": own}
        for own in ("0-3", "0-6", "0-6", "6-9")
    ]
    result, err = fit_files(
        grib("a.grib", [(MAPS[n], START, own) for n, own in zip((0, 1, 1, 2), keys, strict=True)])
    )
    assert result.sizes["sample"] == 3
    assert "1 GRIB message(s) repeat others" in err
    assert "periods that differ, and are fitted as they are: 3h, 6h" in err


@pytest.mark.parametrize("damage", ["end", "heading"])
def test_a_damaged_message_is_never_skipped(fit_files, damage):
    whole = Path(grib("a.grib", [(MAPS[n], START + n * HOUR, {}) for n in range(4)])).read_bytes()
    half = len(whole) // 2
    Path("a.grib").write_bytes(
        whole[:-40] if damage == "end" else whole[:half] + b"XXXX" + whole[half + 4 :]
    )
    assert "damaged GRIB" in fit_files("a.grib")[1]
    assert [path.name for path in Path().iterdir()] == ["a.grib"]
