"""Write kernels/sfgdpc_kernels/signatures.txt, from two small fits and from the tests.

Any arguments go to pytest.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import ndimage

from sfgdpc_kernels import ahead, caching
from sfgdpc_sparse import SFGDPC


def entries_of_fit(section):
    """Return the entries that a usual first fit calls, in that order."""
    entries = {}
    load = caching.KernelCache.load_overload

    def note_and_load(*arguments):
        entries.update(dict.fromkeys(ahead.compiled_here()))
        return load(*arguments)

    caching.KernelCache.load_overload = note_and_load
    noise = np.random.default_rng(0).normal(size=(200, 200, 12))
    field = ndimage.gaussian_filter(noise, (8, 8, 0))
    if section == "plain":
        SFGDPC(n_components=2, max_iter=60, n_jobs=1).fit(field[::5, ::5])
    else:
        SFGDPC.from_preset("pooled", n_jobs=1).fit(field)
    return list(entries | dict.fromkeys(ahead.compiled_here()))


def entries_of_tests():
    """Return the entries that the tests call. An empty cache shows those called by kernels too."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"SFGDPC_RECORD_SIGNATURES": folder, "NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [sys.executable, "-m", "pytest", *sys.argv[1:]], env=environment, check=False
        )
        return {line for file in Path(folder).iterdir() for line in file.read_text().splitlines()}


if __name__ == "__main__":
    sections = {}
    for name in ("plain", "pooled"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            sections[name] = fresh.submit(entries_of_fit, name).result()
    sections["others"] = sorted(entries_of_tests().difference(*sections.values()))
    lines = ["# Written by `make signatures`. See ahead.py.", "[signatures]"]
    for name, entries in sections.items():
        lines += [f"{name} =", *(f"    {entry}" for entry in entries)]
    ahead.SIGNATURES.write_text("\n".join(lines) + "\n")
