"""Standing in for the program that a solve runs in."""

import errno
import math
import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

from pyomo_tipa.files import atomic

# Seconds after which a wait counts as a hang. No test that passes waits for them.
PATIENCE = 60

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def forked(function):
    """What the function returns in a forked child."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function()))
    child.start()
    theirs.close()
    try:
        assert ours.poll(PATIENCE), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


def on_new_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def hold_open(monkeypatch, *names, number=errno.EACCES, refusals=math.inf):
    """As on Windows, files of these names can be neither replaced nor removed."""

    def guarded(method):
        def call(*paths, **keywords):
            nonlocal refusals
            if paths[-1].name in names and paths[-1].exists() and refusals:
                refusals -= 1
                raise OSError(number, os.strerror(number), str(paths[-1]))
            return method(*paths, **keywords)

        return call

    monkeypatch.setattr(atomic, "PAUSES", (0,) * len(atomic.PAUSES))
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)
