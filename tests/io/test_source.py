import os

import pytest
from refusals import refused

from mcsim.io.disk import replacing
from mcsim.io.source import checksum, require_memory


def test_checksum_is_sha256(tmp_path):
    (path := tmp_path / "file").write_text("abc")
    assert checksum(path) == "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"


@pytest.mark.parametrize("name", ["missing", "folder", "pipe", "nul\0"])
def test_only_regular_files_are_read(tmp_path, name):
    (tmp_path / "folder").mkdir()
    os.mkfifo(tmp_path / "pipe")
    with refused("unreadable file", f"{name}: "):
        checksum(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with refused("unwritable file", "No space"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_array_larger_than_memory_is_refused():
    with refused("too large", "GB"):
        require_memory((2**25, 2**25))
