"""The private parts of Numba that we patch: that they are there, and that we can do without."""

import gc
import importlib.util

import numba
import numba.core.caching
import pytest
from numba.core.caching import FunctionCache, NullCache

from sfgdpc_kernels import caching, compilation

PATCHED = ["_cache", "get_call_template", "compile"]


def doubled(value: int) -> int:
    return 2 * value


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # Numba may read its settings again
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching, "announce_compiling", lambda: None)
    yield tmp_path
    monkeypatch.undo()
    numba.config.reload_config()


def cached_files(folder):
    """Return the names of the files of code (.nbc), and of Numba's own indices (.nbi)."""
    return [path.name for path in folder.rglob("*.nb?")]


@pytest.mark.parametrize("name", PATCHED)
def test_numbas_dispatcher_has_what_we_patch(name):
    assert hasattr(numba.njit(doubled), name)


def test_numba_saves_and_loads_through_our_files(cache_folder):
    assert compilation.kernel(doubled)(2) == 4
    [name] = cached_files(cache_folder)
    assert caching._source_digest() in name

    again = compilation.kernel(doubled)
    assert again(2) == 4
    assert again.stats.cache_hits.total() == 1


def test_a_kernel_is_compiled_once_for_all_constants():
    callee = compilation.kernel(doubled)

    @numba.njit
    def caller():
        return callee(1) + callee(2) + callee(value=3)

    assert caller() == 12
    assert callee.signatures == [(numba.int64,)]


def test_the_garbage_collector_rests_while_numba_compiles(monkeypatch):
    collecting = []
    monkeypatch.setattr(caching, "announce_compiling", lambda: collecting.append(gc.isenabled()))
    compilation.kernel(doubled)(2)
    assert collecting == [False]


class DispatcherWithout:
    """A working dispatcher, on which one attribute can be neither read nor set."""

    def __init__(self, dispatcher, missing):
        vars(self).update(dispatcher=dispatcher, missing=missing)

    def __call__(self, *arguments):
        return self.dispatcher(*arguments)

    def __getattr__(self, name):
        if name == self.missing:
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __setattr__(self, name, value):
        if name == self.missing:
            raise AttributeError(name)
        setattr(self.dispatcher, name, value)


@pytest.mark.parametrize("missing", PATCHED)
def test_kernels_run_if_the_dispatcher_lacks_an_attribute(missing, cache_folder, monkeypatch):
    njit = numba.njit

    def changed_njit(**options):
        return lambda function: DispatcherWithout(njit(**options)(function), missing)

    with monkeypatch.context() as changed:
        changed.setattr(numba, "njit", changed_njit)
        kernel = compilation.kernel(doubled)
    assert kernel(2) == 4
    assert len(cached_files(cache_folder)) == (0 if missing == "_cache" else 1)


class CacheWithOtherStorage(FunctionCache):
    def __init__(self, function):
        super().__init__(function)
        self._storage = vars(self).pop("_cache_file")


class CacheWithOtherArguments(FunctionCache):
    def __init__(self, function, options):
        super().__init__(function)


class CacheWithOtherMethods:
    def __init__(self, function):
        self._cache_file = None
        self.cache_path = numba.config.CACHE_DIR


@pytest.mark.parametrize(
    "cache_class", [None, CacheWithOtherStorage, CacheWithOtherArguments, CacheWithOtherMethods]
)
def test_kernels_run_uncached_if_numbas_cache_has_changed(cache_class, cache_folder, monkeypatch):
    spec = importlib.util.spec_from_file_location("fresh_caching", caching.__file__)
    fresh_caching = importlib.util.module_from_spec(spec)
    with monkeypatch.context() as changed:
        if cache_class is None:
            changed.delattr(numba.core.caching, "FunctionCache")
        else:
            changed.setattr(numba.core.caching, "FunctionCache", cache_class)
        spec.loader.exec_module(fresh_caching)
    monkeypatch.setattr(compilation, "cache_for", fresh_caching.cache_for)

    kernel = compilation.kernel(doubled)
    assert kernel(2) == 4
    assert isinstance(kernel._cache, NullCache)
    assert cached_files(cache_folder) == []
