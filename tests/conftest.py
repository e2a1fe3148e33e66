import contextlib
import functools
import gc
import itertools
import logging
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from samples import LOOPBACK, ON_PROCESSES
from sfgdpc_kernels import ahead
from sfgdpc_sparse import DataWarning
from sfgdpc_sparse._engine.solvers.scikit_sparse import INSTALL_HINT, cholmod_installed

os.environ["MPLBACKEND"] = "agg"
# Dask's profiler, monitors and balancers would otherwise wake many times a second.
for name, value in {
    "WORKER__PROFILE__ENABLED": "False",
    "WORKER__MEMORY__MONITOR_INTERVAL": "10s",
    "ADMIN__TICK__INTERVAL": "1s",
    "ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "SCHEDULER__WORK_STEALING_INTERVAL": "2s",
}.items():
    os.environ[f"DASK_DISTRIBUTED__{name}"] = value
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("SFGDPC_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # every full collection would otherwise walk all that the imports made
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cholmod") and not cholmod_installed():
        if os.environ.get("CI"):
            pytest.fail(f"CI must test CHOLMOD. {INSTALL_HINT}")
        pytest.skip("scikit-sparse is not installed")


@pytest.fixture(scope="session", autouse=True)
def every_kernel_that_ran_is_listed():
    """`sfgdpc compile` builds what is listed, so no fit may need anything else."""
    yield
    called = set(ahead.compiled_here())
    if folder := os.environ.get("SFGDPC_RECORD_SIGNATURES"):
        Path(folder, str(os.getpid())).write_text("\n".join(called))
    else:
        assert not called.difference(*map(ahead.listed, ahead.SECTIONS)), "run `make signatures`"


@pytest.fixture
def command(capsys):
    """Run `sfgdpc` in this process: its exit code, standard output and standard error."""
    from sfgdpc_sparse._command.main import main

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if any("fsd" in report.nodeid for report in skipped):
        terminalreporter.write_line(
            "SFPCA could NOT be checked against anything outside this project: the comparison "
            "with the R package fsd needs era5_uk_hourly.nc in SFGDPC_DATA."
        )


@pytest.fixture
def fit_files(command, tmp_path, monkeypatch):
    """A quick `sfgdpc fit` in a new folder: its result, or None if it refused; and its messages."""
    import xarray as xr

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        defaults = {"--radius": 1, "--max-iter": 5, "--out": "out.nc"}
        words = [f"{flag}={value}" for flag, value in defaults.items() if flag not in arguments]
        with warnings.catch_warnings(action="always", category=DataWarning):
            code, _, err = command("fit", *words, *arguments)
        assert code in (0, 2), err
        return None if code else xr.load_dataset("out.nc"), err

    return run


def _is_on_processes(item):
    return item is not None and item.get_closest_marker(ON_PROCESSES.name) == ON_PROCESSES.mark


@functools.cache
def _process_cluster():
    from distributed import LocalCluster

    return LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)


def pytest_collection_modifyitems(items):
    """The tests on processes run in a row, since those are slow to start and costly when idle."""
    items.sort(key=lambda item: not _is_on_processes(item))


def pytest_runtest_teardown(nextitem):
    if _process_cluster.cache_info().currsize and not _is_on_processes(nextitem):
        _process_cluster().close()
        _process_cluster.cache_clear()


@pytest.fixture
def cluster(request, monkeypatch):
    """Two Dask workers. As threads, they still send everything through sockets on loopback."""
    from distributed import LocalCluster

    if _is_on_processes(request.node):
        yield _process_cluster()
        return
    # Every block costs some tasks at every update, and three are enough to be shared unevenly.
    monkeypatch.setattr("sfgdpc_sparse._jobs.folding._FEWEST_BLOCKS", 3)
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.ERROR}
    with LocalCluster(protocol="tcp://", **workers, **quiet, **LOOPBACK) as threaded:
        yield threaded


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Write some files in a new folder, and read them as the command does, without a fit.

    A file is an xarray object, or the text or the bytes of a table. So is the option `grid`.
    """
    from sfgdpc_sparse._data.input.missing import with_values_read
    from sfgdpc_sparse._data.input.reading import ReadOptions, read_variable

    monkeypatch.chdir(tmp_path)
    numbers = itertools.count()

    def written(contents):
        if isinstance(contents, Path):
            return contents
        if hasattr(contents, "to_netcdf"):
            contents.to_netcdf(path := Path(f"{next(numbers)}.nc"))
            return path
        path = Path(f"{next(numbers)}.csv")
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    def run(*files, grid=None, **options):
        request = ReadOptions(grid=None if grid is None else written(grid), **options)
        with contextlib.ExitStack() as opened:
            data, _ = read_variable([written(file) for file in files], request, opened)
            return with_values_read(data).compute()

    return run
