"""Write `tissue.npy`: a section of round cells, as a segmentation would give it.

A pixel is 0.5 micrometres wide. It is 1 in a cell, and 0 between the cells.
"""

import numpy as np

SIDE, N_TRIES = 128, 2000  # In pixels, and the number of cells that are tried.

if __name__ == "__main__":
    rng, cells = np.random.default_rng(0), np.empty((0, 3))
    for x, y, radius in rng.uniform([0, 0, 6], [SIDE, SIDE, 11], (N_TRIES, 3)):
        if np.all(np.hypot(x - cells[:, 0], y - cells[:, 1]) > radius + cells[:, 2] + 3):
            cells = np.vstack([cells, [x, y, radius]])
    rows, columns = np.indices((SIDE, SIDE))[..., None] + 0.5
    is_inside = np.hypot(rows - cells[:, 0], columns - cells[:, 1]) < cells[:, 2]
    np.save("tissue.npy", is_inside.any(axis=2).astype(np.uint8))
