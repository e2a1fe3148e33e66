"""Living inside other people's programs and batch jobs."""

import gc
import os
import resource
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import psutil
import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_info, threadpool_limits
from xarray.backends import CachingFileManager

from samples import ROOT, field, record
from sfgdpc_kernels import caching, compilation, lapack
from sfgdpc_sparse import SFGDPC, decompose, load, plot, reconstruct, transform
from sfgdpc_sparse._base import cgroups, memory, threads
from sfgdpc_sparse._base.atomic import exclusively
from sfgdpc_sparse._base.threads import ThreadPool, blas_threads
from sfgdpc_sparse._data.result.output import Output
from sfgdpc_sparse._jobs.field_task import FieldTask
from sfgdpc_sparse._jobs.workers import Workers


def python(script, *arguments, cwd=None, **environment):
    own = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    words = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(words, cwd=cwd, env=own | environment, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode(errors="replace"), done.stderr.decode()


def transform_again(path):
    return transform(path, record(2))


def blas_counts():
    return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]


def test_blas_is_limited_on_any_thread_and_restored_by_the_last_to_leave():
    before, entered, left = blas_counts(), threading.Event(), threading.Event()

    def later():
        with blas_threads(1):
            entered.set()
            left.wait()
            return blas_counts()

    def hosts_own():
        with threadpool_limits(1, "blas"):
            return blas_counts()

    with ThreadPoolExecutor(1) as pool:
        with blas_threads(1):
            inside = pool.submit(later)
            entered.wait()
        left.set()
        assert set(inside.result()) == {1}
        assert blas_counts() == before
        SFGDPC(max_radius=2, max_iter=3).fit(field())
        assert set(pool.submit(hosts_own).result()) == {1}
    assert blas_counts() == before


def test_a_blas_that_counts_by_thread_is_limited_on_every_helper(monkeypatch):
    counts, both = {}, threading.Barrier(2)

    def set_local(count):
        previous, counts[threading.get_ident()] = counts.get(threading.get_ident(), 0), count
        return previous

    mkl = SimpleNamespace(internal_api="mkl", num_threads=8, dynlib=SimpleNamespace())
    mkl.dynlib.MKL_Set_Num_Threads_Local = set_local
    threads.native_libraries()
    monkeypatch.setattr(threads._limit, "by_thread", [mkl])
    with blas_threads(1):
        seen = ThreadPool(2).map(
            lambda _: (both.wait(20), counts[threading.get_ident()])[1], range(2)
        )
    assert (seen, list(counts.values())) == ([1, 1], [0, 0])


def test_saving_and_loading_from_threads(tmp_path):
    script = """
import sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
from sfgdpc_sparse import SFGDPC, load, reconstruct
model = SFGDPC(radius=0).fit(np.random.default_rng(0).normal(size=(20, 20, 4)))
def there_and_back(number):
    model.save(path := f"{sys.argv[1]}/{number}.nc")
    same = np.allclose(reconstruct(path), model.reconstruct())
    return same and np.array_equal(load(path).scores_, model.scores_)
with ThreadPoolExecutor(4) as pool:
    print(all(pool.map(there_and_back, range(24))))
"""
    assert python(script, tmp_path)[0] == "True\n"


@pytest.mark.parametrize("use", [load, reconstruct, plot.scores, plot.fields, transform_again])
def test_no_result_file_is_left_for_the_garbage_collector_to_close(use, tmp_path, monkeypatch):
    load(decompose(record(2), split="day", shared=True, radius=0)).save(path := tmp_path / "a.nc")
    monkeypatch.setattr(CachingFileManager, "__del__", lambda _: None)
    use(path)
    pyplot.close("all")
    assert str(path) not in [file.path for file in psutil.Process().open_files()]


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(fit_files):
    np.save("in.npy", field())
    with exclusively(Path("out.nc"), "out.nc"):
        assert "another run is already writing" in fit_files("in.npy")[1]
    hold = "with exclusively(Path('out.nc'), ''): os._exit(0)"
    python(f"from sfgdpc_sparse._base.atomic import *\n{hold}")
    assert Path(".out.nc.lock").exists()
    assert fit_files("in.npy")[0] is not None
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "out.nc"]


@pytest.mark.parametrize(
    "words",
    [
        "compare in.npy --radius 0 --out new.nc",
        "transform out.nc in.npy --out new.nc",
        "reconstruct out.nc --out new.nc",
        "plot out.nc --kind scores --out new.png",
    ],
)
def test_every_command_holds_its_output_and_respects_anothers(
    fit_files, command, monkeypatch, words
):
    np.save("in.npy", field())
    fit_files("in.npy")
    out, draft, held = Path(words.split()[-1]), Output.draft, []
    with exclusively(out, ""):
        assert "another run is already writing" in command(*words.split())[2]
    with exclusively(Path("out.nc"), ""), pytest.raises(OSError, match="another run"):
        load("out.nc").save("out.nc")

    def noting(output):
        held.append(Path(f".{out}.lock").exists())
        return draft(output)

    monkeypatch.setattr(Output, "draft", noting)
    assert (command(*words.split())[0], held) == (0, [True])


def test_no_lock_stays_where_an_open_file_cannot_be_removed(fit_files, monkeypatch):
    unlink = os.unlink

    def as_on_windows(path, **options):
        if os.path.realpath(path) in {file.path for file in psutil.Process().open_files()}:
            raise PermissionError(13, "the file is in use", str(path))
        unlink(path, **options)

    np.save("in.npy", field())
    monkeypatch.setattr(os, "unlink", as_on_windows)
    fit_files("in.npy")
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "out.nc"]


def test_a_failed_write_leaves_no_outdated_or_other_code_in_the_cache(tmp_path, monkeypatch):
    caching._CodeFiles(tmp_path, "kernel").save("floats", "old code")
    monkeypatch.setattr(caching, "_source_digest", lambda: "upgraded")
    files = caching._CodeFiles(tmp_path, "kernel")
    with monkeypatch.context() as full, pytest.raises(ZeroDivisionError):
        full.setattr(Path, "write_bytes", lambda *_: 1 / 0)
        files.save("floats", "new code")
    files.save("integers", "other code")
    with pytest.raises(FileNotFoundError):
        files.load("floats")
    assert (files.load("integers"), len(list(tmp_path.iterdir()))) == ("other code", 1)


def test_the_command_needs_no_docstrings(tmp_path):
    script = "from sfgdpc_sparse._command.main import main; main(['--help'])"
    out, _ = python(script, PYTHONOPTIMIZE="2")
    assert "Fit a grid of curves" in out


FACTOR = """
import numpy as np
from sfgdpc_kernels.cholesky import factor_dense
factor_dense(matrix := np.array([[4.0, 2.0], [2.0, 5.0]]))
print(matrix.tolist())
"""


def test_the_cache_follows_called_kernels_and_survives_damage(tmp_path):
    kernels = tmp_path / "sfgdpc_kernels"
    shutil.copytree(
        ROOT / "kernels" / kernels.name, kernels, ignore=shutil.ignore_patterns("__py*")
    )
    first, second = python(FACTOR, cwd=tmp_path), python(FACTOR, cwd=tmp_path)
    assert first[0] == second[0] == "[[2.0, 1.0], [2.0, 2.0]]\n"
    assert (first[1].count("compiling"), second[1]) == (1, "")
    with (kernels / "lapack.py").open("a") as file:
        file.write('LOWER = np.uint8(ord("U"))\n')
    assert python(FACTOR, cwd=tmp_path)[0] == "[[2.0, 2.0], [1.0, 2.0]]\n"
    for index in kernels.rglob("*.nb?"):
        index.write_bytes(index.read_bytes()[:30])
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))"
    assert python(full_disk + FACTOR, cwd=tmp_path)[0] == "[[2.0, 2.0], [1.0, 2.0]]\n"


def test_kernels_run_although_the_host_disables_numba(tmp_path):
    script = "import sfgdpc_sparse" + FACTOR
    out, _ = python(script, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert out == "[[2.0, 1.0], [2.0, 2.0]]\n"


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    def halved(value: float) -> float:
        return value / 2

    (gc.enable if collecting else gc.disable)()
    try:
        assert (compilation.inlined(halved)(3.0), gc.isenabled()) == (1.5, collecting)
    finally:
        gc.enable()


def test_a_blas_with_wide_integers_is_recognised(monkeypatch):
    kind = lapack.ctypes
    signature = kind.CFUNCTYPE(kind.c_double, kind.POINTER(kind.c_int64), *[kind.c_void_p] * 2)
    wide = signature(lambda count, *_: max(count[0], 0))
    assert not lapack._has_wide_integers()
    monkeypatch.setattr(
        lapack, "get_cython_function_address", lambda *_: kind.cast(wide, kind.c_void_p).value
    )
    assert lapack._has_wide_integers()


V2 = "30 23 0:26 / /cg rw - cgroup2 cgroup2 rw"
V1 = "31 23 0:27 {0} /cg/m rw - cgroup cgroup rw,memory\n"
V1 += "32 23 0:28 {0} /cg/c rw - cgroup cgroup rw,cpu"
OLD_QUOTA = {"c/cpu.cfs_quota_us": "250", "c/cpu.cfs_period_us": "100"}


@pytest.mark.parametrize(
    ("own", "mounts", "files"),
    [
        ("0::/", V2, {"memory.max": "900", "memory.stat": "anon 100", "cpu.max": "250 100"}),
        (
            "0::/job/step",
            V2,
            {
                "job/memory.max": "800",
                "job/step/memory.max": "max",
                "job/cpu.max": "300 100",
                "job/step/cpu.max": "max 100",
            },
        ),
        (
            "4:memory:/job/step\n1:cpu,cpuacct:/",
            V1.format("/"),
            {
                "m/job/memory.limit_in_bytes": "850",
                "m/job/memory.stat": "rss 0\ntotal_rss 50",
                **OLD_QUOTA,
            },
        ),
        (
            "4:memory:/box\n1:cpu:/box",
            V1.format("/box"),
            {
                "m/memory.limit_in_bytes": "9000",
                "m/memory.stat": "hierarchical_memory_limit 800",
                **OLD_QUOTA,
            },
        ),
    ],
)
def test_nested_control_groups(monkeypatch, own, mounts, files):
    texts = {f"/cg/{name}": text for name, text in files.items()}
    texts |= {"/proc/self/cgroup": own, "/proc/self/mountinfo": mounts}
    monkeypatch.setattr(cgroups, "_read", lambda path: texts.get(str(path), ""))
    monkeypatch.setattr(cgroups, "_folders", cgroups._folders.__wrapped__)  # without its cache
    assert (memory.available_bytes(), cgroups.core_quota()) == (800, 3)


def test_local_workers_share_the_memory():
    whole = memory.available_bytes()
    with Workers(2) as workers:
        assert 0 < next(workers.run([(0, partial(memory.available_bytes))]))[1] < 0.6 * whole


def test_a_field_too_large_is_refused_unread(fit_files, monkeypatch):
    with netCDF4.Dataset("in.nc", "w") as file:
        for dim, size in (("time", 20), ("lat", 2500), ("lon", 2500)):
            file.createDimension(dim, size)
        file.createVariable("v", "f4", tuple(file.dimensions), zlib=True)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    monkeypatch.setattr("sfgdpc_sparse._data.input.joining._Part.read", None)
    assert "needs about 2.1 GB" in fit_files("in.nc")[1]


def test_a_full_disk_is_found_before_the_fit(fit_files, monkeypatch):
    np.save("in.npy", field())
    monkeypatch.setattr(FieldTask, "fit", None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        err = fit_files("in.npy")[1]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "no room on the disk" in err


@pytest.mark.parametrize("page", ["cp1250", "cp932"])
def test_help_on_a_legacy_code_page(page):
    script = "from sfgdpc_sparse._command.main import main; print('²' and main(['fit', '--help']))"
    assert "--max-radius" in python(script, PYTHONIOENCODING=page)[0]


@pytest.mark.parametrize("bug", [lambda *_: np.ones(2) + np.ones(3), lambda *_: {}["key"]])
def test_a_bug_does_not_pass_for_bad_input(command, tmp_path, monkeypatch, bug):
    np.save(tmp_path / "in.npy", field())
    monkeypatch.setattr("sfgdpc_sparse._jobs.field_task.fit_field", bug)
    arguments = "fit", tmp_path / "in.npy", "--out", tmp_path / "out.nc"
    code, _, err = command(*arguments)
    assert (code, "Traceback" in err, "--traceback" in err) == (70, False, True)
    assert "Traceback" in command(*arguments, "--traceback")[2]
