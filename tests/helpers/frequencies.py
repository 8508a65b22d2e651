"""A chi-squared test of draws."""

import numpy as np
import scipy.stats


def assert_follows(outcomes, probabilities):
    counts, possible = np.bincount(outcomes.ravel(), minlength=len(probabilities)), probabilities > 0
    assert not counts[~possible].any()
    assert scipy.stats.chisquare(counts[possible], outcomes.size * probabilities[possible]).pvalue > 1e-4
