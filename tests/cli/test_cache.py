"""The command loads compiled code only from a folder that nobody else can write to."""

import os
import re
import stat
from types import SimpleNamespace

import pytest

from jaxmh.cli import cache

JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
grp, pwd = pytest.importorskip("grp"), pytest.importorskip("pwd")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache that an earlier command has made and filled, under a mask that allows everything."""
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path / "home" / "cache")})
    usual = os.umask(0)
    try:
        made = cache.use()
        (made / "entry").write_text("code")
    finally:
        os.umask(usual)
    assert os.environ.pop(JAX_FOLDER) == str(made)
    return made


def assert_refused(reason):
    with pytest.warns(UserWarning, match=re.escape(f"not used, since {reason}.")):
        assert cache.use() is None
    assert JAX_FOLDER not in os.environ


def test_every_folder_that_is_made_is_private(folder):
    assert {stat.S_IMODE(each.stat().st_mode) for each in (folder, *folder.parents[:3])} == {0o700}
    assert cache.use() == folder


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770, 0o711])
def test_a_folder_that_others_can_enter_is_refused(folder, mode):
    folder.chmod(mode)
    assert_refused(f"others have access to {folder}")


@pytest.mark.parametrize("level", range(3))
def test_a_parent_that_others_can_write_to_is_refused_unless_it_is_sticky(folder, level):
    parent = folder.parents[level]
    parent.chmod(0o757)
    assert_refused(f"others can write to {parent}")
    parent.chmod(0o1777)
    assert cache.use() == folder


@pytest.mark.parametrize(
    ("name", "members", "attributes", "is_private"),
    [
        ("ada", [], [], True),
        ("lab", [], [], False),
        ("ada", ["bob"], [], False),
        ("ada", [], ["system.posix_acl_access"], False),
    ],
)
def test_only_the_users_own_group_may_write(
    folder, monkeypatch, name, members, attributes, is_private
):
    user = SimpleNamespace(pw_name="ada", pw_gid=folder.parent.stat().st_gid)
    monkeypatch.setattr(pwd, "getpwuid", lambda _: user)
    monkeypatch.setattr(grp, "getgrgid", lambda _: SimpleNamespace(gr_name=name, gr_mem=members))
    monkeypatch.setattr(os, "listxattr", lambda _: attributes, raising=False)
    folder.parent.chmod(0o775)
    if is_private:
        assert cache.use() == folder
    else:
        assert_refused(f"others can write to {folder.parent}")


@pytest.mark.parametrize("part", ["entry", ".", ".."])
def test_what_another_user_owns_is_refused(folder, part):
    if os.geteuid() != 0:
        pytest.skip("Only root can give a file away.")
    path = (folder / part).resolve()
    os.chown(path, 1, -1)
    assert_refused(f"{path} belongs to another user")


@pytest.mark.parametrize("part", ["entry", "."])
def test_a_link_in_the_cache_is_refused_and_its_target_is_not_emptied(
    folder, tmp_path, monkeypatch, part
):
    path = folder / part
    path.symlink_to(path.rename(tmp_path / "elsewhere"))
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    assert_refused(f"{path} is a link")
    assert (folder / "entry").read_text() == "code"


def test_a_link_to_the_cache_is_judged_by_where_it_leads(folder, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    folder.parent.symlink_to(folder.parent.rename(disk / "moved"))
    disk.chmod(0o777)
    assert_refused(f"others can write to {disk}")
    disk.chmod(0o755)
    cache.use()
    assert os.environ[JAX_FOLDER] == str(disk / "moved" / folder.name)


def test_a_full_cache_is_emptied(folder, monkeypatch):
    (folder / "more").mkdir()
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    assert (cache.use(), list(folder.iterdir())) == (folder, [])


def test_the_users_own_folder_is_left_to_jax(folder):
    folder.chmod(0o777)
    os.environ[JAX_FOLDER] = "theirs"
    assert (cache.use(), os.environ[JAX_FOLDER]) == (None, "theirs")
