"""The cache of kernels, on a package of two tiny ones. Importing it anew stands for a new run."""

import gc
import importlib
import math
import sys
from pathlib import Path

import numba
import pytest

from pyomo_tipa.runtime import kernel_cache
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.runtime.notices import on_compiling

SOURCES = {
    "constants": "SCALE = 3\nSHIFT = 100\nUNUSED = 1\n",
    "helper": """
from pyomo_tipa.runtime.compiling import compiled
from tiny.constants import SCALE

@compiled(inline=True, inner=True)
def scaled(x):
    return SCALE * x + 10
""",
    "entry": """
from typing import NamedTuple
from pyomo_tipa.runtime.compiling import compiled
from tiny import constants
from tiny.helper import scaled

Pair = NamedTuple("Pair", [("used", int), ("spare", int)])

@compiled()
def kernel(pair):
    return scaled(pair.used) + constants.SHIFT
""",
}


class Package:
    def __init__(self, top):
        self.folder, self.home = top / "tiny", top / "home"
        self.folder.mkdir()
        for name, text in SOURCES.items():
            (self.folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def load(self):
        self.forget()
        return importlib.import_module("tiny.entry")

    def run(self, entry=None):
        """The kernel's value, and whether it had to be compiled."""
        entry = entry or self.load()
        return entry.kernel(entry.Pair(used=1, spare=2)), bool(entry.kernel.stats.cache_misses)

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    package = Package(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    numba.config.reload_config()
    monkeypatch.setattr(kernel_cache.AppDirs, "user_cache_dir", str(package.home))
    yield package
    package.forget()
    monkeypatch.undo()
    numba.config.reload_config()


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        (("helper", "+ 10", "+ 20"), (123, True)),
        (("constants", "SCALE = 3", "SCALE = 4"), (114, True)),
        (("constants", "SHIFT = 100", "SHIFT = 200"), (213, True)),
        (("entry", '("used", int), ("spare", int)', '("spare", int), ("used", int)'), (113, True)),
        (("constants", "UNUSED = 1", "UNUSED = 2"), (113, False)),
    ],
)
def test_a_kernel_is_compiled_again_if_anything_in_it_has_changed(tiny, change, outcome):
    assert tiny.run() == (113, True)
    tiny.edit(*change)
    assert tiny.run() == outcome
    assert tiny.run() == (outcome[0], False)


def test_an_upgrade_under_a_running_process_gets_none_of_its_kernels(tiny):
    old = tiny.load()
    tiny.edit("helper", "+ 10", "+ 20")
    assert tiny.run(old) == (113, True)
    assert tiny.run() == (123, True)
    assert len(list(tiny.folder.glob("__pycache__/*"))) == 2


def test_a_damaged_file_is_replaced(tiny):
    tiny.run()
    for file in tiny.folder.glob("__pycache__/*"):
        content = bytearray(file.read_bytes())
        content[len(content) // 4] ^= 1
        file.write_bytes(content)
    assert [tiny.run(), tiny.run()] == [(113, True), (113, False)]


def test_the_home_folder_stands_in_and_then_none_does(tiny, monkeypatch):
    # A file in a folder's place stops the superuser too.
    (tiny.folder / "__pycache__").touch()
    assert [tiny.run(), tiny.run()] == [(113, True), (113, False)]
    monkeypatch.setattr(kernel_cache.AppDirs, "user_cache_dir", str(tiny.folder / "entry.py"))
    assert [tiny.run(), tiny.run()] == [(113, True), (113, True)]


def test_a_cache_that_has_become_read_only_is_still_read(tiny, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    tiny.run()
    monkeypatch.setattr(Path, "mkdir", refuse)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert tiny.run() == (113, False)


def test_compiling_is_announced_while_it_lasts_and_is_not_charged(tiny):
    def load():
        entry, clock, heard = tiny.load(), Clock(limit=0.0), []
        with on_compiling(lambda notice: heard.append((notice, len(entry.kernel.signatures)))):
            load_kernels("the toy", [entry.kernel], lambda: tiny.run(entry), clock)
        return heard, clock.limit

    ((notice, ready_before), end), limit = load()
    assert notice.startswith("Compiling the toy")
    assert (ready_before, end) == (0, (None, 1))
    assert 0 < limit < math.inf
    assert gc.isenabled()
    assert load() == ([], 0.0)
