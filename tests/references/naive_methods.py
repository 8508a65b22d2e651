"""The papers' pseudocode in plain NumPy, over a `naive.Model`.

A method takes `draws`, a list of (indices, weights) with weights 1 / (n p), and yields the iterate after each.
"""

import itertools

import numpy as np
import scipy.optimize

from tests.references.naive import SLOPES, VALUES


def batch_gradient(model, x, indices, weights):
    return weights @ model.gradients(x)[indices] / len(indices)


def full_gradient(model, x):
    return model.gradients(x).mean(axis=0)


def losses(model, x):
    return model.s * VALUES[model.loss](model.A @ x, model.y)


def saga(model, x, step, draws, fill_table=False):
    """Defazio, Bach and Lacoste-Julien (2014), section 2."""
    table = model.gradients(x) if fill_table else np.zeros_like(model.A)
    for indices, weights in draws:
        fresh = np.array([model.gradient(i, x) for i in indices])
        estimate = weights @ (fresh - table[indices]) / len(indices) + table.mean(axis=0)
        table[indices] = fresh
        x = model.prox_penalty(x - step * estimate, step)
        yield x


def _epoch(model, x, snapshot, step, draws):
    full_gradient, iterates = model.gradients(snapshot).mean(axis=0), []
    for indices, weights in draws:
        changes = np.array([model.gradient(i, x) - model.gradient(i, snapshot) for i in indices])
        x = model.prox_penalty(x - step * (weights @ changes / len(indices) + full_gradient), step)
        iterates.append(x)
    return iterates


def svrg(model, x, step, draws, epoch_length, average=False):
    """Johnson and Zhang (2013), option I; with `average`, Xiao and Zhang's Prox-SVRG (2014)."""
    for first in range(0, len(draws), epoch_length):
        iterates = _epoch(model, x, x, step, draws[first : first + epoch_length])
        yield from iterates
        x = np.mean(iterates, axis=0) if average else iterates[-1]


def svrg_plus_plus(model, x, step, draws, epoch_length):
    """Kern and György (2016), Algorithm 1."""
    snapshot = x
    while draws:
        epoch_length *= 2
        iterates = _epoch(model, x, snapshot, step, draws[:epoch_length])
        yield from iterates
        snapshot, x, draws = np.mean(iterates, axis=0), iterates[-1], draws[epoch_length:]


def point_saga(model, x, step, draws, fill_table=False):
    """Defazio (2016), Algorithm 1. The table leaves out the L2 penalty's gradient."""
    table = model.gradients(x) if fill_table else np.zeros_like(model.A)
    for (j,), (weight,) in draws:
        z = x + step * (weight * table[j] - table.mean(axis=0))
        x = model.prox_term(j, weight, z, step)
        table[j] = ((z - x) / step - model.l2 * x) / weight
        yield x


def sgd(model, x, schedule, draws):
    for k, draw in enumerate(draws):
        x = model.prox_penalty(x - schedule(k) * batch_gradient(model, x, *draw), schedule(k))
        yield x


def pegasos(model, x, first_step, draws):
    """Shalev-Shwartz, Singer and Srebro (2007), with no projection, and a soft threshold for L1."""
    for t, draw in enumerate(draws, 1):
        step = first_step / t
        x = (1 - step * model.l2) * x - step * batch_gradient(model, x, *draw)
        x = np.sign(x) * np.maximum(np.abs(x) - step * model.l1, 0)
        yield x


def sag(model, x, step, draws, fill_table=False):
    """Schmidt's lecture, dividing by the number of examples seen. With no step, L is found by its line search.

    Unlike in Schmidt et al. (2015), L does not decay on a step whose gradient is too small to test.
    """
    table = model.gradients(x) if fill_table else np.zeros_like(model.A)
    seen, L = set(range(model.n)) if fill_table else set(), 1.0
    for indices, _ in draws:
        table[indices] = model.gradients(x)[indices]
        seen.update(indices)
        g = table[indices].mean(axis=0)
        searches = step is None and g @ g > 1e-8
        while searches and np.mean(losses(model, x - g / L)[indices] - losses(model, x)[indices]) >= -g @ g / (2 * L):
            L *= 2
        inverse = L if step is None else 1 / step
        alpha = 1 / (inverse + model.l2)
        x = (1 - alpha * model.l2) * x - alpha / len(seen) * table.sum(axis=0)
        L *= 2 ** (-len(indices) / model.n) if searches else 1
        yield x


class Dual:
    """Prox-SDCA (Shalev-Shwartz and Zhang, 2014) on the problem plus `kappa / 2 ||x - centre||^2`."""

    def __init__(self, model, kappa=0.0):
        self.model, self.kappa, self.alpha = model, kappa, np.zeros(model.n)

    def run(self, x, centre, draws):
        model, lam = self.model, self.model.l2.max() + self.kappa

        def primal():
            v = (self.alpha @ model.A / model.n + self.kappa * centre) / lam
            return np.sign(v) * np.maximum(np.abs(v) - model.l1 / lam, 0)

        for (i,), _ in draws:
            self.alpha[i] = self._best(i, model.A[i] @ primal(), model.A[i] @ model.A[i] / (lam * model.n))
            yield primal()

    def _best(self, i, score, reach):
        weight, y, old = self.model.s[i], self.model.y[i], self.alpha[i]
        if self.model.loss == "hinge":
            return y * np.clip((1 - y * score) / reach + y * old, 0, weight) if reach else y * weight

        def residual(alpha):
            return alpha + weight * SLOPES[self.model.loss](score + reach * (alpha - old), y)

        bound = abs(residual(0.0)) + 1
        return scipy.optimize.brentq(residual, -bound, bound, xtol=1e-16, maxiter=500)


class Primal:
    """SAGA, or one epoch of SVRG, on the problem plus `kappa / 2 ||x - centre||^2`, which spares an intercept."""

    def __init__(self, model, kappa, step, has_table):
        self.model, self.kappa, self.step, self.has_table = model, kappa, step, has_table
        self.table = np.zeros_like(model.A)

    def run(self, x, centre, draws):
        model, step, pull = self.model, self.step, self.kappa * self.model.penalised
        self.table = self.table if self.has_table else model.gradients(x)
        for indices, weights in draws:
            fresh = model.gradients(x)[indices]
            v = x - step * (weights @ (fresh - self.table[indices]) / len(indices) + self.table.mean(axis=0))
            if self.has_table:
                self.table[indices] = fresh
            v = v + step * pull * centre
            x = np.sign(v) * np.maximum(np.abs(v) - step * model.l1, 0) / (1 + step * (model.l2 + pull))
            yield x


def catalyst(model, x, inner, draws, length, restart):
    """Lin, Mairal and Harchaoui (2015), each inner run starting from the new centre."""
    mu, moves = model.l2.max(), model.penalised
    q = mu / (mu + inner.kappa)
    alpha, centre = np.sqrt(q) if mu else 1.0, x
    for first in range(0, len(draws), length):
        iterates = list(inner.run(centre, centre, draws[first : first + length]))
        yield from iterates
        previous, x = x, iterates[-1]
        next_alpha = np.roots([1, alpha**2 - q, -(alpha**2)]).max()
        beta = alpha * (1 - alpha) / (alpha**2 + next_alpha)
        if restart and (moves * (centre - x)) @ (x - previous) > 0:
            beta, next_alpha = 0.0, 1.0
        alpha, centre = next_alpha, x + beta * moves * (x - previous)


def corrected_gradient(model, x, snapshot, draw):
    return batch_gradient(model, x, *draw) - batch_gradient(model, snapshot, *draw) + full_gradient(model, snapshot)


def loopless_svrg(model, x, step, draws, coins):
    """Kovalev, Horváth and Richtárik (2020), Algorithm 1."""
    snapshot = x
    for draw, coin in zip(draws, coins, strict=True):
        estimate = corrected_gradient(model, x, snapshot, draw)
        snapshot = x if coin else snapshot
        x = model.prox_penalty(x - step * estimate, step)
        yield x


def katyusha(model, x, L, draws, m):
    """Allen-Zhu (2017), option I, in its strongly convex form and in the other."""
    mu, y, z, snapshot = model.l2.max(), x, x, x
    for s, first in enumerate(range(0, len(draws), m)):
        tau = min(np.sqrt(m * mu / (3 * L)), 0.5) if mu else 2 / (s + 4)
        alpha, iterates = 1 / (3 * tau * L), []
        for draw in draws[first : first + m]:
            x = tau * z + snapshot / 2 + (0.5 - tau) * y
            g = corrected_gradient(model, x, snapshot, draw)
            z = model.prox_penalty(z - alpha * g, alpha)
            y = model.prox_penalty(x - g / (3 * L), 1 / (3 * L))
            iterates.append(y)
        yield from iterates
        snapshot = np.average(iterates, axis=0, weights=(1 + alpha * mu) ** np.arange(len(iterates)))


def sarah(model, x, step, draws, m, ratio):
    """Nguyen et al. (2017), SARAH+, with the gradient mapping for v's norm. An epoch's last draw goes unused."""
    draws = iter(draws)
    while True:
        v, sizes = full_gradient(model, x), []
        for draw in itertools.islice(draws, m):
            previous, x = x, model.prox_penalty(x - step * v, step)
            yield x
            sizes.append(np.sum((x - previous) ** 2))
            if sizes[-1] <= ratio * sizes[0]:
                break
            v = batch_gradient(model, x, *draw) - batch_gradient(model, previous, *draw) + v
        if not sizes:
            return


def proximal_step(model, x, step, search, batch=slice(None)):
    """The next point and the step taken, with Beck and Teboulle's (2009) backtracking."""
    g = model.gradients(x)[batch].mean(axis=0)
    while True:
        new = model.prox_penalty(x - step * g, step)
        bound = losses(model, x)[batch].mean() + g @ (new - x) + np.sum((new - x) ** 2) / (2 * step)
        if not search or losses(model, new)[batch].mean() <= bound:
            return new, step
        step /= 2


def gradient_descent(model, x, step, search):
    """A search starts a quarter above the last step."""
    while True:
        x, step = proximal_step(model, x, step, search)
        step *= 1.25 if search else 1
        yield x


def nesterov(model, x, step, search, restart):
    """FISTA, with O'Donoghue and Candès's (2015) gradient restart. A search starts a tenth above the last step."""
    previous, t, last = x, 0.0, step
    while True:
        next_t = (1 + np.sqrt(1 + 4 * last / step * t**2)) / 2
        y = x + max(t - 1, 0) / next_t * (x - previous)
        new, found = proximal_step(model, y, step, search)
        if found < step and t > 1:
            step = found
        else:
            previous, x, last, step = x, new, found, 1.1 * found if search else found
            t = 0.0 if restart and (y - x) @ (x - previous) > 0 else next_t
        yield x


def growing_batch(model, x, step, batches, stretches):
    """Friedlander and Schmidt (2012). Each search starts from its stretch times the last step."""
    for k, batch in enumerate(batches):
        x, step = proximal_step(model, x, step, True, batch)
        step *= stretches[k]
        yield x


def alpha_svrg(model, x, step, draws, epoch_length, coefficient):
    """Yin and others (2023), equation 5."""
    for t, (indices, weights) in enumerate(draws):
        if t % epoch_length == 0:
            snapshot = x
        control = batch_gradient(model, snapshot, indices, weights) - full_gradient(model, snapshot)
        x = model.prox_penalty(x - step * (batch_gradient(model, x, indices, weights) - coefficient(t) * control), step)
        yield x


def page(model, x, step, draws, coins):
    """Li, Bao, Zhang and Richtárik (2021), Algorithm 1, with b = n."""
    last = estimate = None
    for (indices, weights), is_full in zip(draws, coins, strict=True):
        if is_full:
            estimate = full_gradient(model, x)
        else:
            estimate = (
                estimate + batch_gradient(model, x, indices, weights) - batch_gradient(model, last, indices, weights)
            )
        last, x = x, model.prox_penalty(x - step * estimate, step)
        yield x


def storm(model, x, step, draws, momentum):
    """Cutkosky and Orabona (2019), Algorithm 1, with given step sizes and momenta."""
    last = estimate = None
    for t, draw in enumerate(draws):
        correction = 0 if t == 0 else (1 - momentum(t)) * (estimate - batch_gradient(model, last, *draw))
        estimate = batch_gradient(model, x, *draw) + correction
        last, x = x, model.prox_penalty(x - step * estimate, step)
        yield x


def miso(model, x, draws, gammas):
    """Latafat, Themelis and Patrinos (2022), proximal Finito/MISO. It also yields where each bound was made."""
    n, step = len(gammas), 1 / np.sum(1 / gammas)
    points, table = np.tile(x, (n, 1)), x - gammas[:, None] / n * model.gradients(x)
    for indices, _ in draws:
        x = model.prox_penalty(step * (table / gammas[:, None]).sum(axis=0), step)
        yield x, points.copy()
        for i in indices:
            points[i], table[i] = x, x - gammas[i] / n * model.gradient(i, x)


def adasvrg(model, x, draws, epoch_length, earlier, ridge, step=None):
    """Dubois-Taine and others (2022), Algorithm 1 from the last iterate, with their rule for the step."""
    largest = 0
    for t, draw in enumerate(draws):
        if t % epoch_length == 0:
            snapshot, squares, full = x, 0, full_gradient(model, x)
            change = full + ridge * x - full_gradient(model, earlier) - ridge * earlier
            largest, earlier = max(largest, np.linalg.norm(change) / np.linalg.norm(x - earlier)), x
            size = np.linalg.norm(full + ridge * x) / (2**0.5 * largest) if step is None else step
        estimate = batch_gradient(model, x, *draw) - batch_gradient(model, snapshot, *draw) + full + ridge * x
        squares += estimate @ estimate
        x = x - size * estimate / squares**0.5
        yield x
