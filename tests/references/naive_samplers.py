"""The learning samplers in plain NumPy, from the papers' formulas.

Each has the distribution `p`, and `update(indices, watched, explored, norms)`, where `norms` has all n terms.
"""

import numpy as np


def normalised(sizes):
    return sizes / sizes.sum()


class Srg:
    """Algorithm 1, or with `smoothness` Algorithm 2."""

    def __init__(self, n, theta=lambda count: 0.5, always_refresh=False, initial_norms=0.0, smoothness=None):
        self.theta, self.always_refresh, self.count = theta, always_refresh, 0
        self.table = np.zeros(n) + initial_norms
        self.v = normalised(np.ones(n) if smoothness is None else smoothness)

    @property
    def p(self):
        theta = self.theta(self.count)
        return (1 - theta) * (normalised(self.table) if self.table.any() else self.v) + theta * self.v

    def update(self, indices, watched, explored, norms):
        for j, b in zip(watched, explored, strict=True):
            if b or self.always_refresh:
                self.table[j] = norms[j]
        self.count += 1


class Vrb:
    """Algorithm 1. Without a horizon or a theta, the horizons are n, 2n, 4n, ..."""

    def __init__(self, n, bound=None, theta=None, horizon=None):
        self.n, self.bound, self.given_theta, self.horizon = n, bound, theta, horizon
        self.w, self.drawn, self.length, self.end = np.zeros(n), 0, n, n
        self.begin_phase()

    def begin_phase(self):
        self.theta = self.given_theta or min(1, (self.n / (self.horizon or self.length)) ** (1 / 3))
        if self.bound is not None:
            self.regulariser = self.bound * self.n / self.theta
        elif self.drawn:
            self.regulariser = self.w.sum() / self.drawn
        else:
            self.theta, self.regulariser = 1, 1

    @property
    def p(self):
        return (1 - self.theta) * normalised(np.sqrt(self.w + self.regulariser)) + self.theta / self.n

    def update(self, indices, watched, explored, norms):
        p = self.p
        for i in indices:
            self.w[i] += norms[i] ** 2 / p[i]
        self.drawn += len(indices)
        while self.drawn >= self.end:
            self.length *= 2
            self.end += self.length
            self.begin_phase()


class Ftrl:
    def __init__(self, n, bound):
        self.sums = np.zeros(n) + bound

    @property
    def p(self):
        return normalised(np.sqrt(self.sums))

    def update(self, indices, watched, explored, norms):
        self.sums += norms**2


class Oracle:
    def __init__(self, n):
        self.p = np.full(n, 1 / n)

    def update(self, indices, watched, explored, norms):
        self.p = normalised(norms if norms.any() else np.ones(len(norms)))


class Mabs:
    def __init__(self, n, bound, horizon, eta=0.4):
        self.n, self.eta, self.w = n, eta, np.ones(n)
        self.delta = np.sqrt(eta**4 * np.log(n) / (horizon * n**5 * np.mean((bound / n**2) ** 2)))

    @property
    def p(self):
        return (1 - self.eta) * normalised(self.w) + self.eta / self.n

    def update(self, indices, watched, explored, norms):
        p = self.p
        for i in indices:
            self.w[i] *= np.exp(self.delta * (norms[i] / self.n) ** 2 / p[i] ** 3)


class Namkoong:
    def __init__(self, n, bound, beta, p_min):
        self.n, self.bound, self.beta, self.p_min, self.p = n, bound, beta, p_min, np.full(n, 1 / n)

    def update(self, indices, watched, explored, norms):
        drawn_from = self.p
        for i in indices:
            loss = max(self.bound / (self.n * self.p_min) ** 2 - (norms[i] / (self.n * drawn_from[i])) ** 2, 0)
            w = self.p.copy()
            w[i] *= np.exp(-self.beta * loss / drawn_from[i])
            if w[i] / w.sum() < self.p_min:
                w[i] = self.p_min * (1 - self.p[i]) / (1 - self.p_min)
            self.p = normalised(w)


class AwSgd:
    """The gradient of log p is taken numerically, by a complex step."""

    def __init__(self, labels, rate, theta):
        _, self.groups, self.sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self.rate, self.theta, self.tau = rate, theta, np.log(self.sizes)

    def family(self, tau):
        return (1 - self.theta) * (normalised(np.exp(tau)) / self.sizes)[self.groups] + self.theta / len(self.groups)

    @property
    def p(self):
        return self.family(self.tau)

    def update(self, indices, watched, explored, norms):
        scores = np.array([np.log(self.family(self.tau + 1e-20j * e)).imag * 1e20 for e in np.eye(len(self.tau))])
        squares = (norms / (len(norms) * self.p)) ** 2
        self.tau = self.tau + self.rate * np.mean([squares[i] * scores[:, i] for i in indices], axis=0)
