"""Write umbrella windows across half of a membrane, in the form of GROMACS's `pullx.xvg`.

The paths come from small Euler steps in NumPy, so the answer is known and owes nothing to jaxmh.
Lengths are in nm, and times in ps.
"""

from pathlib import Path

import numpy as np

KT = 2.4943  # In kJ/mol, at 300 K.
SPRING = 200.0  # In kJ/mol/nm^2.
CENTRES = 0.2 * np.arange(13)
N_FRAMES, FRAME_TIME, STEPS_IN_A_FRAME = 10_000, 2.0, 25


def diffusivity(z: np.ndarray) -> np.ndarray:
    return 3e-3 * 4 ** -np.exp(-((z / 1.2) ** 4))


def free_energy(z: np.ndarray) -> np.ndarray:
    """In kT."""
    return 5 * np.exp(-((z / 0.9) ** 2))


def simulate_windows() -> np.ndarray:
    """The positions, as [frame, window]."""
    rng, dt = np.random.default_rng(0), FRAME_TIME / STEPS_IN_A_FRAME
    grid = np.linspace(-1, 4, 2001)
    table = diffusivity(grid)
    drift = np.gradient(table, grid) - table * np.gradient(free_energy(grid), grid)
    z, frames = CENTRES, []
    for _ in range(100 + N_FRAMES):
        for normal in rng.normal(size=(STEPS_IN_A_FRAME, len(CENTRES))):
            here = np.interp(z, grid, table)
            velocity = np.interp(z, grid, drift) - here * SPRING / KT * (z - CENTRES)
            z = z + velocity * dt + np.sqrt(2 * here * dt) * normal
        frames.append(z)
    return np.array(frames[100:])  # In the first frames the windows are still settling.


if __name__ == "__main__":
    folder, lines = Path("windows"), ["# file, centre (nm), spring constant (kJ/mol/nm^2)"]
    folder.mkdir(exist_ok=True)
    header = '@ xaxis label "Time (ps)"\n@ yaxis label "Position (nm)"\n@ s0 legend "z"'
    for i, (centre, z) in enumerate(zip(CENTRES, simulate_windows().T, strict=True)):
        rows = np.column_stack([FRAME_TIME * np.arange(N_FRAMES), z])
        np.savetxt(folder / f"pullx{i}.xvg", rows, "%.5f", header=header, comments="")
        lines.append(f"pullx{i}.xvg {centre:.1f} {SPRING:g}")
    (folder / "metadata").write_text("\n".join(lines) + "\n")
    z = np.linspace(-3, 3, 6001)
    resistance = np.trapezoid(np.exp(free_energy(z)) / diffusivity(z), z)
    print(f"The true permeability is {1 / resistance:.3g} nm/ps.")
