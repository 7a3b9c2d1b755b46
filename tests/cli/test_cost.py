"""`jaxmh simulate` refuses what cannot finish before it starts, and announces what is long."""

import math

import numpy as np
import pytest

import jaxmh
from jaxmh.analysis import step_choice
from jaxmh.cli import main
from jaxmh.engine import backend


class Started(Exception):
    """The command has begun to move paths."""


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    """The command on a machine with two cores and 16 GB, stopped where paths would move."""

    def start(*_, **__):
        raise Started

    monkeypatch.setattr(backend, "n_cores", lambda: 2)
    monkeypatch.setattr(backend, "memory_bytes", lambda mesh: 16e9)
    monkeypatch.setattr(jaxmh, "simulate", start)
    monkeypatch.setattr(jaxmh, "expectation", start)
    (tmp_path / "p.csv").write_text("x,D\n-10.0,0.5\n10.0,0.5\n")
    command = ["simulate", str(tmp_path / "p.csv"), "--x0", "0", "--time", "1"]
    return lambda words: main(command + words.split())


@pytest.mark.parametrize(
    ("words", "estimate", "remedy"),
    [
        ("--paths 1e15", "4e+07 GB", "Lower --paths"),
        ("--paths 5e8", "20 GB", "Lower --paths"),
        ("--tolerance 1e-5", "about 580 days", "Raise --tolerance"),
        ("--tolerance 1e-300", "more than a million years", "Raise --tolerance"),
        # The square of a centred Gaussian is noisier than the Gaussian, by the root of 2.
        ("--tolerance 1e-4", "no error below 0.00013", "Raise --tolerance"),
        ("--dt 1e-12", "about 16 years", "raise --dt"),
        ("--dt 1e-10 --paths 1", "at most 2,000,000,000 steps", "raise --dt"),
        ("--dt 1e-300 --time 1e300", "more than a million years", "raise --dt"),
        ("--dt 1e-8 --paths 1e8", "about 580 days", "Lower --paths"),
    ],
)
def test_what_cannot_finish_is_refused_before_a_path_moves(
    simulate, capsys, words, estimate, remedy
):
    assert simulate(words) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert estimate in said
    assert remedy in said


@pytest.mark.parametrize(
    ("words", "note"),
    [
        ("", None),
        ("--dt 1e-5", None),
        ("--dt 1e-3 --tolerance 1e-5", None),  # There is no search.
        ("--dt 1e300 --time 1e-300", None),
        ("--dt 0.1 --paths 3e8", None),
        ("--dt 1e-9", "takes about 5.8 days"),
        ("--tolerance 1e-3", "up to about 83 minutes"),
    ],
)
def test_what_can_finish_starts_with_a_note_if_it_is_long(simulate, capsys, words, note):
    with pytest.raises(Started):
        simulate(words)
    said = capsys.readouterr().err
    assert note in said if note else not said


def test_a_larger_machine_takes_a_larger_run(simulate, monkeypatch, capsys):
    monkeypatch.setattr(backend, "n_cores", lambda: 128)
    monkeypatch.setattr(backend, "memory_bytes", lambda mesh: math.inf)
    with pytest.raises(Started):
        simulate("--dt 1e-8 --paths 1e8")
    assert simulate("--paths 5e9") == 1
    assert "above the limit of 4,000,000,000" in capsys.readouterr().err


def test_the_search_ends_at_a_step_that_the_run_could_not_afford(simulate, monkeypatch, capsys):
    tried = []

    def failing_trial(exact, scheme, n_steps, n_paths, key):
        tried.append(n_steps)
        return np.ones(2), np.zeros(2)

    monkeypatch.setattr(step_choice, "_trial", failing_trial)
    assert simulate("--paths 3e8 --tolerance 1e-3") == 1
    assert "the limit is 100 days" in capsys.readouterr().err
    assert max(tried) == 2**22  # That takes 73 days.
