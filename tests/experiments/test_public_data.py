"""The script that lays out the public data, on a repository of the test's own."""

import gzip

import numpy as np
import pytest

from experiments import public_data
from experiments.public_data import Repository, Source, git


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """Its file has changed since the commit that is asked for. Git may use no network."""
    monkeypatch.setenv("GIT_ALLOW_PROTOCOL", "file")
    origin = tmp_path / "origin" / "owner" / "name.git"
    git("init", origin)
    for content in ("1\n2\n3\n", "changed\n"):
        (origin / "run.txt").write_text(content)
        git("-C", origin, "add", ".")
        git("-C", origin, "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "A run")
    monkeypatch.setattr(public_data, "HOST", (tmp_path / "origin").as_uri())
    return Repository("owner/name", git("-C", origin, "rev-parse", "HEAD~").decode().strip())


def test_files_come_from_their_commit_and_a_folder_is_whole_or_absent(
    repository, tmp_path, monkeypatch, capsys
):
    packed = Source(repository, "run.txt", gzip.compress)
    folders = {
        "broken": {"run.gz": packed, "lost": Source(repository, "lost.txt")},
        "whole": {"run.gz": packed, "cut": packed._replace(convert=public_data.first_lines(2))},
    }
    monkeypatch.setattr(public_data, "FOLDERS", folders)
    out = tmp_path / "data"
    arguments = [str(out), "--clones", str(tmp_path / "clones")]
    assert public_data.main(arguments) == 1
    assert "broken is left out: git could not get lost.txt" in capsys.readouterr().err
    assert [path.name for path in out.iterdir()] == ["whole"]
    assert gzip.decompress((out / "whole/run.gz").read_bytes()) == b"1\n2\n3\n"
    assert (out / "whole/cut").read_text() == "1\n2\n"
    assert public_data.main([*arguments, "--only", "whole"]) == 0


def test_the_table_of_hexadecane_follows_from_mcdiffs_result(data):
    folder = data("hexadecane_water")
    made = public_data.hexadecane_profile((folder / "reference.merge.ave.dat").read_bytes())
    ours, stored = (
        np.loadtxt(lines, delimiter=",", skiprows=1)
        for lines in (made.decode().splitlines(), folder / "profile.csv")
    )
    np.testing.assert_allclose(ours, stored, atol=2e-5)
