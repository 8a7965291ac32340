import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from schatten.engine import blas_threads
from schatten.engine.blocks import serial_blas, threaded
from schatten.engine.sources import ArraySource


@pytest.fixture
def first_and_second():
    """Two threads that outlive what they run, as those of a server do."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield (lambda f: first.submit(f).result()), (lambda f: second.submit(f).result())


def test_overlapping_fits_leave_blas_as_it_was_and_free_to_be_set(first_and_second):
    first, second = first_and_second
    blas, _ = blas_threads._libraries()
    if not blas.lib_controllers:
        pytest.skip("no BLAS here has one limit for the process")

    def counts():
        threaded = (info for info in blas.info() if info.get("threading_layer") != "disabled")
        return {info["num_threads"] for info in threaded}  # that of OpenCV 4 has no threads

    def limited():
        with blas.limit(limits=2):
            return counts()

    before = blas.limit(limits=3)
    with blas.limit(limits=None):  # lets other threads set it
        pass
    try:
        first(serial_blas.__enter__)
        second(serial_blas.__enter__)
        first(serial_blas.__exit__)
        assert counts() == {1}
        second(serial_blas.__exit__)
        assert counts() == {3}
        assert first(limited) == second(limited) == limited() == {2}
    finally:
        with before:
            pass


class Mkl(threading.local):
    count = 8

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_where_each_thread_has_a_limit_each_gets_it(first_and_second, monkeypatch):
    (first, second), mkl = first_and_second, Mkl()
    nothing = ThreadpoolController().select(filepath=[])
    monkeypatch.setattr(blas_threads, "_libraries", lambda: (nothing, [mkl]))
    first(serial_blas.__enter__)
    with threaded(ArraySource(np.zeros((512, 256))), 2) as blocks:
        assert blocks.run(lambda block: [mkl.count]) == [1, 1]
        assert [run(mkl.get_num_threads) for run in (first, second)] == [1, 8]
        first(serial_blas.__exit__)
        assert (first(mkl.get_num_threads), mkl.count) == (8, 1)
    assert mkl.count == 8
