"""The package as users get it: a wheel, a warm cache, a read-only folder."""

import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np

from samples import ROOT, field


def python(*arguments, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_wheel_fits_outside_the_checkout_and_compiles_only_once(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    )
    python(
        "-m", "build", "--no-isolation", "--outdir", tmp_path, source
    )  # the wheel is built from the sdist
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for package in (ROOT / "sfgdpc_sparse", ROOT / "kernels" / "sfgdpc_kernels"):
        for module in package.rglob("*.py"):
            assert (site / module.relative_to(package.parent)).exists()
    np.save(tmp_path / "in.npy", field())
    fit = "-m", "sfgdpc_sparse", "fit", "in.npy", "--out", "out.nc", "--radius=0", "--n-jobs=1"
    first, second = (
        python(*fit, cwd=tmp_path, PYTHONPATH=str(site), NUMBA_DEBUG_CACHE="1") for _ in range(2)
    )
    assert "data saved to" in first
    assert "data loaded from" in second
    assert "data saved to" not in second


def test_works_where_no_cache_can_be_written(tmp_path):
    # Files stand where the cache folders would go, which stops root as well.
    kernels = tmp_path / "sfgdpc_kernels"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "kernels" / "sfgdpc_kernels", kernels, ignore=ignore)
    (kernels / "__pycache__").touch()
    blocked = str(kernels / "__pycache__")
    script = (
        "import numpy, sfgdpc_sparse; from sfgdpc_kernels.cholesky import factor_dense as f;"
        "print(f(numpy.eye(2)), f.stats.cache_path)"
    )
    folders = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    assert python("-c", script, cwd=tmp_path, **folders) == "True None\n"


def test_a_fit_of_a_plain_array_loads_no_heavy_package():
    script = """
import sys, numpy, sfgdpc_sparse
sfgdpc_sparse.SFGDPC(radius=0).fit(numpy.arange(24.0).reshape(3, 4, 2))
print({"xarray", "matplotlib", "dask", "sfgdpc_sparse._jobs"} & set(sys.modules))
"""
    assert python("-c", script) == "set()\n"
