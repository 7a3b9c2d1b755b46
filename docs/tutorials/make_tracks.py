"""Write `spots.csv`: short tracks of a protein in a membrane, as a camera would record them.

The paths come from small Euler steps in NumPy, so the answer is known and owes nothing to jaxmh.
Lengths are in micrometres, and times in seconds.
"""

import numpy as np

SIDE, FRAME_TIME, STEPS_IN_A_FRAME = 8.0, 0.02, 20
NOISE = 0.04  # The standard deviation of a spot's error along each axis.
N_TRACKS, N_FRAMES = 4000, 12


def diffusivity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A slow patch lies about the point (3, 4)."""
    return 0.6 - 0.45 * np.exp(-((x - 3) ** 2 + (y - 4) ** 2) / 2)


def film() -> np.ndarray:
    """The spots, as [track, frame, axis]. Each is the mean position during its frame."""
    rng, dt = np.random.default_rng(0), FRAME_TIME / STEPS_IN_A_FRAME
    position = rng.uniform(0, SIDE, (2, N_TRACKS))
    frames = np.zeros((N_FRAMES, 2, N_TRACKS))
    for frame in frames:
        for _ in range(STEPS_IN_A_FRAME):
            (x, y), here = position, diffusivity(*position)
            slope = (np.array([diffusivity(x + 1e-6, y), diffusivity(x, y + 1e-6)]) - here) / 1e-6
            moved = position + slope * dt + np.sqrt(2 * here * dt) * rng.normal(size=position.shape)
            moved = SIDE - np.abs(SIDE - np.abs(moved))  # The edges reflect.
            frame += (position + moved) / (2 * STEPS_IN_A_FRAME)
            position = moved
    return (frames + rng.normal(0, NOISE, frames.shape)).transpose(2, 0, 1)


if __name__ == "__main__":
    track, frame = np.indices((N_TRACKS, N_FRAMES)).reshape(2, -1)
    rows = np.column_stack([track, FRAME_TIME * frame, film().reshape(-1, 2)])
    header = "track,time (s),x (um),y (um)"
    np.savetxt("spots.csv", rows, "%d,%.2f,%.4f,%.4f", header=header, comments="")
