import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from samples import SOLVERS, a1b, assert_close, field
from sfgdpc_kernels.cholesky import solve_small
from sfgdpc_kernels.compilation import kernel
from sfgdpc_sparse import SFGDPC, reconstruct
from sfgdpc_sparse._base.threads import ThreadPool


def scores(values, solver="auto", n_jobs=None):
    return SFGDPC(max_radius=2, max_iter=6, solver=solver, n_jobs=n_jobs).fit(values).scores_


@pytest.mark.parametrize(
    "make",
    [field, lambda: field((270, 290), land=True), lambda: np.tile(a1b(), (6, 5, 1))],
    ids=["side by side", "fft", "kept factor"],
)
def test_the_number_of_threads_changes_no_bit(make):
    np.testing.assert_array_equal(scores(make(), n_jobs=1), scores(make(), n_jobs=2))


@pytest.mark.parametrize("solver", SOLVERS)
def test_fits_from_several_threads_at_once(solver):
    fields = [field((16, 18), seed=seed % 3) for seed in range(9)]
    expected, limits = [scores(values, solver) for values in fields], threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(scores, fields, [solver] * 9))
    np.testing.assert_allclose(together, expected, atol=1e-9)
    assert threadpool_info() == limits


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_fits_in_worker_processes(method):
    values = field((260, 260), 3)
    expected = scores(values)
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        np.testing.assert_array_equal(pool.submit(scores, values).result(120), expected)


def test_one_job_starts_no_thread_in_a_pooled_fit_or_its_uses(monkeypatch):
    stack = np.random.default_rng(0).normal(size=(2, 300, 300, 2))
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread started"))
    model = SFGDPC(radius=1, pooling=10, max_iter=2, n_jobs=1).fit(stack)
    assert_close(model.inverse_transform(model.transform(stack)), model.reconstruct(), 0.1)
    assert_close(reconstruct(model.to_dataset()), model.reconstruct())


def test_a_helpers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        ThreadPool(2).map(lambda number: 1 / (number - 7), range(20))


@pytest.mark.parametrize("side", [60, 300])
def test_ctrl_c_ends_an_endless_fit(tmp_path, side):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(side, side, 9)))
    options = ["--tol", "0", "--max-iter", "1000000", "--progress", "--out", tmp_path / "out.nc"]
    arguments = [sys.executable, "-m", "sfgdpc_sparse", "fit", tmp_path / "in.npy", *options]
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, preexec_fn=restore_interrupt
    ) as process:
        try:
            seen = b""
            while seen.count(b"radius") < 1 and process.poll() is None:
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert not (tmp_path / "out.nc").exists()


def restore_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job inherits it ignored


def test_an_interrupt_inside_a_kernel_call_stays_an_interrupt():
    matrix, rhs = np.eye(2), np.ones((2, 1))
    solve_small(matrix, rhs)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(300):  # a share of these land while Numba wraps the returned arrays
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 1e-3, 1)  # again, if a finaliser swallows it
                while True:
                    solve_small(matrix, rhs)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def test_an_interrupt_waits_until_a_kernel_is_loaded(monkeypatch):
    """Inside LLVM's calls it would leave their lock held, and hang the fit's other threads."""
    steps = []

    def load(*_):
        signal.raise_signal(signal.SIGINT)
        steps.append("loaded")

    def double(x: int) -> int:
        return 2 * x

    compiled = kernel(double)
    monkeypatch.setattr(compiled._cache, "load_overload", load)
    monkeypatch.setattr(compiled._cache, "save_overload", lambda *_: steps.append("saved"))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled(1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert steps == ["loaded", "saved"]
    assert compiled(2) == 4
