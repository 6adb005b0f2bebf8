import errno
import os

import pytest

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing, staged
from tests.support.edge import save
from tests.support.host import hold_open


def test_an_interrupted_write_leaves_the_old_files_and_nothing_else(tmp_path):
    old = save(tmp_path / "a", "old")

    def write():
        with staged(tmp_path) as scratch:
            save(scratch / "a", "new")
            save(scratch / "b", "new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_the_old_content_shows_until_the_new_is_whole(tmp_path):
    path = save(tmp_path / "a", "old")
    with replacing(path) as scratch:
        save(scratch, "new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_links_and_permissions_survive(tmp_path):
    real, link = save(tmp_path / "real", "old"), tmp_path / "link"
    real.chmod(0o600)
    link.symlink_to(real)
    with replacing(link) as scratch:
        save(scratch, "new")
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="not a folder"), replacing(tmp_path):
        pass


@pytest.mark.parametrize("number", [errno.EACCES, errno.EBUSY])
def test_a_file_that_cannot_replace_an_open_one_is_kept_beside_it(
    tmp_path, monkeypatch, caplog, number
):
    path, _ = save(tmp_path / "a.csv", "old"), save(tmp_path / "a-2.csv", "earlier")
    hold_open(monkeypatch, "a.csv", number=number)
    with staged(tmp_path) as scratch:
        save(scratch / path.name, "new")
        save(scratch / "b.csv", "new")
    found = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert found == {"a.csv": "old", "a-2.csv": "earlier", "a-3.csv": "new", "b.csv": "new"}
    assert "keeps its old content. The new one is in a-3.csv" in caplog.text


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, monkeypatch):
    path = save(tmp_path / "a", "old")
    hold_open(monkeypatch, "a", refusals=2)
    with replacing(path) as scratch:
        save(scratch, "new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "new")
