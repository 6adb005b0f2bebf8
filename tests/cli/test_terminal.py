import io
import sys

from pyomo_tipa.cli.terminal import progress
from pyomo_tipa.runtime.notices import announce


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_line_says_that_it_is_compiling_while_that_lasts(monkeypatch):
    def last_line():
        return screen.getvalue().rpartition("\r")[2]

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with progress("Reading") as tell:
        tell("Searching")
        announce("Compiling the search")
        assert "Compiling the search" in last_line()
        announce(None)
        assert "Searching" in last_line()
