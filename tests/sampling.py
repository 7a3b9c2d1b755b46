"""What the statistical tests share. Each allows four standard errors, or the same odds."""

import jax
import numpy as np
from scipy import stats

KEY = jax.random.key(0)
ODDS = 2 * stats.norm.sf(4)
# Steps for paths that stop when they arrive. More would make a walk pause, in three programs.
AMPLE = 2**16


def misses(estimate, truth):
    """How many standard errors the estimate's worst component lies from the truth."""
    return float(np.max(np.abs(np.asarray(estimate.mean) - truth) / np.asarray(estimate.stderr)))


def sample_misses(values, truth):
    values = np.asarray(values, float)
    stderr = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return float(np.max(np.abs(values.mean(axis=0) - truth) / stderr))


def fits(counts, weights):
    """Whether counts pass a chi-square test against probabilities in these proportions."""
    counts, weights = np.ravel(counts), np.ravel(weights)
    return stats.chisquare(counts, weights / weights.sum() * counts.sum()).pvalue > ODDS


def piecewise_sample(edges, weights, n):
    """Points from a density that is constant in each bin, with these bin weights."""
    cdf = np.append(0, np.cumsum(weights)) / np.sum(weights)
    return np.interp(np.random.default_rng(0).random(n), cdf, edges)
