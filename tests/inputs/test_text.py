"""Users' text files, as editors and spreadsheets save them."""

import gzip
import os
import zipfile
from pathlib import Path

import h5py
import pytest

import hpc_heston as hh
from hpc_heston.inputs.text import read_text

TEXT = "id,spot\nZürich € “a”,100\n"


def read(tmp_path, data, limit=10_000):
    (tmp_path / "file").write_bytes(data)
    return read_text(tmp_path / "file", "book", limit)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff", "\ufeff\ufeff"])
def test_every_unicode_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, mark):
    for end in ("\n", "\r\n", "\r", "\r\r\n"):
        assert read(tmp_path, (mark + TEXT.replace("\n", end)).encode(encoding)) == TEXT


def test_a_windows_code_page_is_read_and_the_guess_is_announced(tmp_path):
    with pytest.warns(hh.HestonWarning, match=r"line 2.*Windows-1252"):
        assert read(tmp_path, TEXT.encode("cp1252") + b"\x1a") == TEXT


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Ѓ Москва"), ("cp932", "東京、"), ("cp850", "Zürich")])
def test_numbers_survive_any_code_page(tmp_path, encoding, name):
    with pytest.warns(hh.HestonWarning):
        assert read(tmp_path, f"{name},-0.5\n".encode(encoding)).endswith(",-0.5\n")


def test_an_empty_file_is_empty_text(tmp_path):
    assert read(tmp_path, b"") == ""


def test_what_is_not_text_is_refused_by_its_kind(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("sheet", TEXT)
    h5py.File(tmp_path / "put.h5", "w").close()
    (tmp_path / "book.gz").write_bytes(gzip.compress(b"spot"))
    (tmp_path / "noise").write_bytes(bytes(range(256)))
    (tmp_path / "zeros").write_bytes(bytes(64))
    (tmp_path / "cut").write_bytes(TEXT.encode("utf-16")[:-1])
    (tmp_path / "loop").symlink_to("loop")
    causes = {"book.xlsx": "spreadsheet", "put.h5": "HDF5", "book.gz": "compressed", "noise": "binary"}
    causes |= {"zeros": "binary", "cut": "cut off", "absent": "does not exist", ".": "folder", "loop": "cannot be read"}
    for name, cause in causes.items():
        with pytest.raises(hh.InputError, match=f"^book: .*{cause}"):
            read_text(tmp_path / name, "book", 10_000)


def test_the_limit_is_exact(tmp_path):
    assert read(tmp_path, b"x" * 100, limit=100) == "x" * 100
    with pytest.raises(hh.InputError, match="limit of 100 bytes"):
        read(tmp_path, b"x" * 101, limit=100)


def test_a_pipe_past_the_limit_is_refused_without_waiting_for_its_end():
    source, sink = os.pipe()
    with open(source, "rb"), open(sink, "wb", buffering=0) as writer:
        writer.write(b"x" * 200)
        with pytest.raises(hh.InputError, match="limit"):
            read_text(Path(f"/dev/fd/{source}"), "book", 100)
