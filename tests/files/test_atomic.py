import os

import pytest

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing, staged
from tests.support.edge import save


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
