"""Lay out the public data that some tests and experiments use, from clones of their repositories.

Each file is taken from a fixed commit, so it is the same whenever the clone was made.
"""

import argparse
import gzip
import io
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from jaxmh.io.writing import atomic_write

HOST = "https://github.com"
HEXADECANE_PERIOD = 53.1975  # In angstroms. mcdiff prints its bins to three decimals only.
COLLOID_FRAME_RATE = 60


class Repository(NamedTuple):
    name: str  # On GitHub, as owner/name.
    commit: str


class Source(NamedTuple):
    repository: Repository
    path: str
    convert: Callable[[bytes], bytes] = bytes


def as_table(columns: list[np.ndarray], header: str, form: str) -> bytes:
    text = io.BytesIO()
    np.savetxt(text, np.column_stack(columns), form, ",", header=header, comments="")
    return text.getvalue()


def mcdiff_table(output: str) -> np.ndarray:
    """For each bin of mcdiff's result: its two edges, its F, and D at its upper edge."""
    return np.loadtxt(output.split("===== final F D =====")[1].splitlines()[2:102])[:, 1:5].T


def hexadecane_profile(output: bytes) -> bytes:
    """D and F at the centres of the bins. D is the geometric mean of that at their edges."""
    _, _, energy, diffusivity = mcdiff_table(output.decode())
    z = HEXADECANE_PERIOD * ((np.arange(len(energy)) + 0.5) / len(energy) - 0.5)
    columns = [z, np.sqrt(diffusivity * np.roll(diffusivity, 1)), energy - energy.min()]
    return as_table(columns, "z,D,F", "%.6f,%.5f,%.5f")


def colloid_trajectory(matlab: bytes) -> bytes:
    variables = loadmat(io.BytesIO(matlab), squeeze_me=True)
    columns = [np.arange(len(variables["x"])) / COLLOID_FRAME_RATE, *map(variables.get, "xyz")]
    return gzip.compress(as_table(columns, "t_s,x_um,y_um,z_um", "%.4f"))


def colloid_reference(matlab: bytes) -> bytes:
    """The authors' D across and along the wall, converted from metres to micrometres."""
    variables = loadmat(io.BytesIO(matlab), squeeze_me=True)
    factors = {"z_D_yacine": 1e6, "z_D_z_yacine": 1e12, "z_D_x_yacine": 1e12}
    columns = [factor * variables[name] for name, factor in factors.items()]
    return as_table(columns, "z_um,D_perp_um2_s,D_par_um2_s", "%.5f")


def mbar_table(listing: bytes) -> bytes:
    rows = listing.split(b"PMF (in units of kT)")[1].splitlines(keepends=True)[2:38]
    return b"# chi_deg F_kT dF_kT\n" + b"".join(rows)


def first_lines(count: int) -> Callable[[bytes], bytes]:
    return lambda content: b"".join(content.splitlines(keepends=True)[:count])


MCDIFF = Repository("annekegh/mcdiff", "c85bda048be323c21d407abcc8d4ab6b1564b589")
COLLOID = Repository(
    "eXpensia/Confined-Brownian-Motion", "bd0eb6dea929727ea081dae060a7d1aa32efafd1"
)
PYMBAR = Repository("choderalab/pymbar", "cf12100f8fc42fcdcda4f00c3a5094d530de5f2f")
AMBER = "callumjd/AMBER-Umbrella_COM_restraint_tutorial"
CELLS = Repository("LabPresse/GPDiffusionMapping", "d896544d019a6d702d3ccf5438c9b21b9449ccab")
PLUMED = Repository("plumed/plumed2", "6a5719e6532e1188de927dcaa06b26889cdd2061")
COLVARS = Repository("Colvars/colvars", "8544fb507b267256d31be5e175a3468ec910bb01")
GROMACS = Repository("wehs7661/ensemble_md", "5b7c6cd8b82f05fad7b2215ac0bfefc73e6e11e7")
TRACKMATE = Repository(
    "stjude-biohackathon/KIDS24-team20", "d5401647e74dac12bff4c3c8ad8c50f4d33d09d6"
)
SASPT = Repository("alecheckert/saspt", "ad0fa303d5000672ab88d16494e7587c366409d9")
TAUFACTOR = Repository("tldr-group/taufactor", "fb6454851241247e780e20056845c94c42e4c4fd")
DISIMPY = Repository("kerkelae/disimpy", "f1d97421ee56fa0624e37e3aa4bb0ff3437e456b")

_MCDIFF_RESULT = "examples/output/HexdWat/out.ncosf10d6.run2/out.nbins100.20.pbc.dat.pic.ave.dat"
_MATLAB = "02_body/chapter3/images/trajctory_analysis/data_graphs.mat"
_REPLICAS = [f"transitions.nbins100.20.pbc.{letter}.dat" for letter in "ABCD"]
_TORSION = "examples/umbrella-sampling-fes"
_WINDOWS = ["centers.dat", *(f"prod{i}_dihed.xvg" for i in range(26))]
_SIGNALS = [f"misst_cylinder_signal_smalldelta_{n}ms_bigdelta_40ms_radius_5um.txt" for n in (1, 30)]
_COLVARS_TEST = "namd/tests/library/000_{}-fixed/AutoDiff/test.colvars.traj"
_PLUMED_TEST = "regtest/basic/{}/COLVAR.reference"

# For each folder, the source of each of its files.
FOLDERS = {
    "hexadecane_water": {
        **{name: Source(MCDIFF, f"examples/data/HexdWat/{name}") for name in _REPLICAS},
        "transitions.merge.dat": Source(
            MCDIFF, "examples/manipulate-transition-matrices/transitions.merge.dat"
        ),
        "reference.merge.ave.dat": Source(MCDIFF, _MCDIFF_RESULT),
        "profile.csv": Source(MCDIFF, _MCDIFF_RESULT, hexadecane_profile),
    },
    "colloid_near_wall": {
        "trajectory.csv.gz": Source(COLLOID, _MATLAB, colloid_trajectory),
        "reference_D.csv": Source(COLLOID, _MATLAB, colloid_reference),
    },
    "umbrella_chi": {
        **{name: Source(PYMBAR, f"{_TORSION}/data/{name}") for name in _WINDOWS},
        "reference_mbar_all_samples.dat": Source(
            PYMBAR, f"{_TORSION}/assumedatauncorrelated.output.txt", mbar_table
        ),
    },
    "amber_window": {
        "window_0.dat.gz": Source(
            Repository(AMBER, "bad7cd74f9b04a26eb9752b4c334a32fe7294543"),
            "windows/md_output/dist_0/prod_dist.dat",
            gzip.compress,
        ),
        "pull.dat.gz": Source(
            Repository(AMBER, "76297ae406b8a6f079d392be814c028c81a367b9"),
            "pulling/md_output/05_Pull_dist.dat",
            gzip.compress,
        ),
    },
    "cell_tracks": {
        "tracks.csv.gz": Source(CELLS, "data/experimental/dataset004.txt", gzip.compress)
    },
    "electrode": {"electrode.tiff": Source(TAUFACTOR, "docs/notebooks/electrode.tiff")},
    "misst_cylinder": {name: Source(DISIMPY, f"disimpy/tests/{name}") for name in _SIGNALS},
    "formats": {
        "plumed_restart.COLVAR": Source(PLUMED, _PLUMED_TEST.format("rt-fametad-2-restart")),
        "plumed_restart_new_fields.COLVAR": Source(PLUMED, _PLUMED_TEST.format("rt10-restart")),
        "plumed_periodic.COLVAR": Source(PLUMED, _PLUMED_TEST.format("rt67")),
        "scalar.colvars.traj": Source(COLVARS, _COLVARS_TEST.format("dihedral_harmonic")),
        "vector.colvars.traj": Source(COLVARS, _COLVARS_TEST.format("distancevec_harmonic-dvec")),
        "pullx.xvg": Source(GROMACS, "ensemble_md/tests/data/pullx.xvg"),
        "trackmate_spots.csv": Source(TRACKMATE, "spots.csv", first_lines(255)),
        "saspt_tracks.csv": Source(
            SASPT, "examples/u2os_ht_nls_7.48ms/region_0_7ms_trajs.csv", first_lines(300)
        ),
    },
}


def git(*arguments: str | Path) -> bytes:
    return subprocess.run(["git", *arguments], capture_output=True, check=True).stdout


def content_of(source: Source, clones: Path) -> bytes:
    """A missing clone is made without its files, so that only those asked for are downloaded."""
    name, commit = source.repository
    if not (clones / name).exists():
        print(f"Cloning {name}", flush=True)
        address = f"{HOST}/{name}.git"
        git("clone", "--filter=blob:none", "--no-checkout", address, clones / name)
    return source.convert(git("-C", clones / name, "show", f"{commit}:{source.path}"))


def lay_out(folder: Path, sources: dict[str, Source], clones: Path) -> bool:
    """Write all of a folder's files or none, since tests take the folder to be whole."""
    contents = {}
    for name, source in sources.items():
        try:
            contents[name] = content_of(source, clones)
        except subprocess.CalledProcessError as error:
            cause = error.stderr.decode(errors="replace").strip()
            origin = f"{source.path} from {source.repository.name}"
            print(
                f"{folder.name} is left out: git could not get {origin}. {cause}", file=sys.stderr
            )
            return False
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        with atomic_write(folder / name) as path:
            path.write_bytes(content)
    print(f"Wrote {folder}")
    return True


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder to name in JAXMH_DATA")
    parser.add_argument("--clones", type=Path, required=True, help="it holds each as owner/name")
    parser.add_argument("--only", nargs="+", choices=FOLDERS, help="by default, all the folders")
    options = parser.parse_args(arguments)
    done = [
        lay_out(options.out / name, FOLDERS[name], options.clones)
        for name in options.only or FOLDERS
    ]
    return 0 if all(done) else 1


if __name__ == "__main__":
    sys.exit(main())
