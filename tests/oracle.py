"""The law of a one-dimensional Metropolis chain by quadrature, in NumPy alone."""

import numpy as np


def gaussian(diffusivity, dt):
    """The paper's proposal density."""

    def q(x, y):
        variance = 2 * dt * diffusivity(x)
        return np.exp(-((y - x) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    return q


def bent(diffusivity, slope, force, dt):
    """The proposal density of `adjusted_milstein`."""

    def q(x, y):
        w = y - x - (slope(x) / 2 + diffusivity(x) * force(x)) * dt
        s = np.maximum(1 + slope(x) / (4 * diffusivity(x)) * w, 1e-9)
        return gaussian(diffusivity, dt)(x, x + w / s) / s**2

    return q


def exact_law(q, rho, edges, x0, n_steps, flux=np.minimum):
    """Points and their probabilities after `n_steps`. The last point is the start, an atom."""
    points = np.append((edges[1:] + edges[:-1]) / 2, x0)
    widths = np.append(np.diff(edges), 0.0)
    x, y = points[:, None], points[None, :]
    moves = flux(q(x, y), q(y, x) * rho(y) / rho(x)) * widths
    np.fill_diagonal(moves, 0)
    np.fill_diagonal(moves, 1 - moves.sum(axis=1))
    law = np.zeros(len(points))
    law[-1] = 1
    for _ in range(n_steps):
        law = law @ moves
    return points, law


def moments(points, law):
    return np.array([law @ points, law @ points**2])


def flat(x):
    return np.ones_like(x)


def paper_example(number, n_steps):
    """E X and E X^2 of the paper's scheme on one of its examples."""
    diffusivity, rho, edges, x0, time = {
        1: (
            lambda x: (1 - x * x) / 2,
            lambda x: (1 - x * x) ** -0.5,
            np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1501)),
            0.5,
            1.0,
        ),
        2: (lambda x: 2 + np.sin(x), flat, np.linspace(-12, 12, 1501), 0.0, 1.0),
        3: (lambda x: x * x / 2, flat, np.exp(np.linspace(-6, 7, 1501)), 1.0, 1.0),
        4: (lambda x: np.where(x < 0, 1.0, 2.0), flat, np.linspace(-1, 1, 1501), 0.0, 0.1),
    }[number]
    return moments(*exact_law(gaussian(diffusivity, time / n_steps), rho, edges, x0, n_steps))
