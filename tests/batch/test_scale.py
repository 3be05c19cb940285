"""Blocks, workers, memory, Ctrl-C and the progress bar."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeWarning

from scipy_newton import Status, batch
from tests.batch.support import START, TIMES, assert_same, decay, decays, normal_nll, samples


def fitted(**options):
    y = decays(3, 4)
    y[0, 1], y[2, 2] = 0, np.random.default_rng(0).normal(size=16)
    return batch.curve_fit(decay, TIMES, y, START, **options)


@pytest.mark.parametrize("size", [1, 5])
def test_the_size_of_the_blocks_changes_no_bit(size):
    assert_same(fitted(block_size=size), fitted())
    given = normal_nll, [0, 1], samples(6)
    assert_same(*(batch.minimize(*given, kind="nll", block_size=n) for n in (size, None)))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_nor_do_processes_threads_or_a_map():
    with ThreadPoolExecutor(2) as threads:
        for workers in (2, threads, map):
            assert_same(fitted(workers=workers, block_size=5), fitted())


def test_nor_does_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, cluster.get_client() as client:
        assert_same(fitted(workers=client), fitted())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fault_in_a_worker_gives_the_same_one_warning():
    with pytest.warns(OptimizeWarning, match="call for each"):
        fits = batch.curve_fit(summed, TIMES, decays(4), START, workers=2)
    assert fits.success.all()


def summed(t, a, k, c):
    return decay(t, a, np.sum(k), c)


def test_a_mapped_file_is_read_a_block_at_a_time(tmp_path):
    x = np.linspace(1, 2, 500)
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.float32, (500, 40, 100))
    stack[:] = x[:, None, None] * np.arange(1, 101)
    tracemalloc.start()
    try:
        fits = batch.curve_fit(lambda x, a: a * x, x, np.moveaxis(stack, 0, -1), block_size=50)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < stack.nbytes / 2
    assert fits.success.all() and np.allclose(fits.x[..., 0], np.arange(1, 101))


def test_ctrl_c_carries_the_finished_rows():
    def interrupted(p, y, row):
        if np.any(row >= 4):
            raise KeyboardInterrupt
        return normal_nll(p, y)

    y = samples(6)
    with pytest.raises(KeyboardInterrupt) as caught:
        batch.minimize(interrupted, [0, 1], (y, np.arange(6)), block_size=2)
    fits = caught.value.result
    assert fits.status.tolist() == [Status.CONVERGED] * 4 + [Status.CALLBACK] * 2
    assert_array_equal(fits.x[:4], batch.minimize(normal_nll, [0, 1], y[:4]).x)
    assert np.isnan(fits.x[4:]).all()


def test_an_empty_batch_gives_empty_answers():
    assert batch.curve_fit(decay, TIMES, decays(0), START).errors.shape == (0, 3)


def test_the_progress_bar(capsys, monkeypatch):
    # Its monitor thread would outlive the test, and stop later ones from forking.
    monkeypatch.setattr(pytest.importorskip("tqdm").tqdm, "monitor_interval", 0)
    fitted(disp=True, block_size=5)
    assert "12/12" in capsys.readouterr().err


def test_the_progress_bar_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="extra `progress`"):
        fitted(disp=True)
