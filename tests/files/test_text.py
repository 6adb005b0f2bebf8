import codecs
import os

import pytest

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.files.text import MOST_NESTING, read_text, require_shallow
from tests.support.edge import save

TEXT = "time,Küche\n0,1\n"


@pytest.mark.parametrize(
    "data",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n")),
        TEXT.encode() + b"\x1a",
    ],
)
def test_encodings_and_line_ends_give_the_same_text_without_a_warning(tmp_path, data, caplog):
    assert read_text(save(tmp_path / "données é.csv", data), 1000) == TEXT
    assert not caplog.records


def test_a_guessed_code_page_is_announced_with_its_line(tmp_path, caplog):
    assert read_text(save(tmp_path / "a", ("\n" + TEXT).encode("cp1252")), 1000) == "\n" + TEXT
    assert "line 2: The text is not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("name", "page"), [("Печь", "cp1251"), ("Łódź", "cp1250"), ("炉", "cp932")]
)
def test_an_expected_name_or_an_argument_settles_the_code_page(tmp_path, name, page, caplog):
    path = save(tmp_path / "a", f"time,{name}".encode(page))
    assert read_text(path, 1000, names=[name]) == f"time,{name}"
    assert read_text(path, 1000, encoding=page) == f"time,{name}"
    assert not caplog.records


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"PK\x03\x04rest", None, "workbook"),
        (b"abc\0def\0\0ghi", None, "not a text file"),
        (b"a\n\xff", "utf-8", "line 2: The text is not valid utf-8"),
        (b"a", "klingon", "Unknown encoding"),
    ],
)
def test_what_is_no_text_is_refused(tmp_path, data, encoding, message):
    with pytest.raises(InputError, match=message):
        read_text(save(tmp_path / "a", data), 1000, encoding=encoding)


def test_missing_and_large_files_and_folders_are_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="absent: No such file"):
        read_text(tmp_path / "absent", 10)
    with pytest.raises(InputError, match="not a folder"):
        read_text(tmp_path, 10)
    with pytest.raises(LimitError, match=r"large: .* past the limit"):
        read_text(save(tmp_path / "large", "x" * 11), 10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe"):
        read_text(tmp_path / "pipe", 10)


@pytest.mark.parametrize("nest", ["[", "{a=", "a.", '"a".'])
def test_nesting_is_limited(nest):
    require_shallow(nest * MOST_NESTING, "file")
    with pytest.raises(LimitError, match="file, line 2: Nested past"):
        require_shallow("\n" + nest * (MOST_NESTING + 1), "file")


@pytest.mark.parametrize(
    "frame", ["# {}", 'a = "\\"{}"', "a = '{}'", 'a = """\n{}"""', "'''\n{}'''"]
)
def test_brackets_in_comments_and_strings_are_no_nesting(frame):
    text = frame.format("[." * 100) + "\nb = [" + "1.5, " * 100 + "]\n"
    require_shallow(text, "file")
    with pytest.raises(LimitError):
        require_shallow(text + "[" * 100, "file")
