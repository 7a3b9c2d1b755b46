"""What holds for every file that the library writes."""

import errno
import gzip
import os
import stat
from pathlib import Path

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import writing
from tests.full_disk import files_limited_to

STORED = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(os.name != "posix", reason="It needs links and modes.")


@pytest.fixture(params=["profile", "map"])
def kind(request, tmp_path, monkeypatch):
    """A way to save a stored result again, and a check that a file holds that result."""
    monkeypatch.chdir(tmp_path)
    read, write = (getattr(io, f"{verb}_{request.param}") for verb in ("read", "write"))
    result = read(STORED / f"{request.param}-v1.csv")
    return (
        lambda path: write(path, result),
        lambda path: np.testing.assert_equal(vars(read(path)), vars(result)),
    )


def old_file(mode):
    Path("a.csv").write_text("old")
    os.chmod("a.csv", mode)
    return Path("a.csv")


def test_a_read_only_file_is_refused_also_through_a_link(kind):
    save, _ = kind
    os.symlink(old_file(0o444), "link.csv")
    for name in ("a.csv", "link.csv"):
        with pytest.raises(ValueError, match=f"^{name}: is read-only"):
            save(name)
    assert Path("a.csv").read_text() == "old"


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode_and_owner(kind, mode):
    save, check = kind
    path = old_file(mode)
    if os.geteuid() == 0:
        os.chown(path, 1, 2)
    before = path.stat()
    save(path)
    check(path)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (
        before.st_mode,
        before.st_uid,
        before.st_gid,
    )


def test_a_new_file_has_the_usual_mode_and_may_have_the_longest_name(kind):
    save, _ = kind
    name = "a" * os.pathconf(".", "PC_NAME_MAX")
    save(name)
    Path("usual").touch()
    assert os.stat(name).st_mode == os.stat("usual").st_mode


def test_a_private_file_is_private_while_it_is_replaced(tmp_path):
    (tmp_path / "a").touch(0o600)
    with writing.atomic_write(tmp_path / "a") as temporary:
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600


@pytest.mark.parametrize(("name", "target"), [("a.csv.GZ", "b.csv"), ("a.csv", "b.csv.gz")])
def test_the_name_decides_on_gzip_and_a_link_stays_one(kind, name, target):
    save, check = kind
    os.symlink(target, name)
    save(name)
    check(target)
    content = Path(target).read_bytes()
    assert (gzip.decompress(content) if name.endswith("GZ") else content).startswith(b"# jaxmh")
    assert os.path.islink(name)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
def test_a_failed_write_names_the_file_and_keeps_the_old_one(kind, name):
    save, _ = kind
    Path(name).write_text("old")
    with pytest.raises(OSError, match="Could not be written") as caught, files_limited_to(50):
        save(name)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, name)
    assert (os.listdir(), Path(name).read_text()) == ([name], "old")


def test_a_loop_of_links_is_named(kind):
    save, _ = kind
    os.symlink("a.csv", "a.csv")
    with pytest.raises(OSError, match=r"symbolic links: 'a\.csv'"):
        save("a.csv")
