"""A folder that only its user, and root, can fill or replace."""

import os
import stat
from pathlib import Path

_OWNER_ONLY = 0o700


class NotPrivateError(Exception):
    """Its message names a file or a folder, and says what lets others change it."""


def make_folder(folder: Path) -> None:
    """Make the folder if it is missing, and raise `NotPrivateError` unless it is private.

    The path is absolute, and a link in it is refused. Each parent is checked before the next is
    made, so that nobody can swap a part that has passed.
    """
    if os.name != "posix":  # Windows has no owners or modes to check, but its homes are private.
        if not folder.is_relative_to(Path.home().resolve()):
            raise NotPrivateError(f"{folder} is outside your home folder")
        folder.mkdir(parents=True, exist_ok=True)
        return
    for parent in reversed(folder.parents):
        _make(parent)
        status = _owned(parent, os.geteuid(), 0)
        # In a sticky folder, such as /tmp, others can add entries but cannot replace ours.
        if _others_can_write(parent, status) and not status.st_mode & stat.S_ISVTX:
            raise NotPrivateError(f"others can write to {parent}")
    _make(folder)
    # While others cannot enter the folder, the modes of its entries do not matter.
    if _owned(folder, os.geteuid()).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise NotPrivateError(f"others have access to {folder}")
    for entry in folder.iterdir():  # It may have been open to others in the past.
        _owned(entry, os.geteuid())


def _make(folder: Path) -> None:
    if not os.path.lexists(folder):
        folder.mkdir(_OWNER_ONLY, exist_ok=True)


def _owned(path: Path, *owners: int) -> os.stat_result:
    """The status of a path, which must be no link and must belong to one of the owners."""
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        raise NotPrivateError(f"{path} is a link")
    if status.st_uid not in owners:
        raise NotPrivateError(f"{path} belongs to another user")
    return status


def _others_can_write(folder: Path, status: os.stat_result) -> bool:
    if status.st_mode & stat.S_IWOTH:
        return True
    # With an access control list, the group's bits stand for every user whom the list names.
    return bool(status.st_mode & stat.S_IWGRP) and (
        not _is_own_group(status.st_gid) or _has_access_list(folder)
    )


def _is_own_group(group_id: int) -> bool:
    """Whether the group is the user's alone. Ubuntu and Fedora let that group write by default."""
    import grp  # Only POSIX has these two.
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    return group_id == user.pw_gid and {group.gr_name, *group.gr_mem} == {user.pw_name}


def _has_access_list(folder: Path) -> bool:
    return hasattr(os, "listxattr") and any("acl" in name for name in os.listxattr(folder))
