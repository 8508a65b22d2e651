"""Uses of JAX's own sharding. Each is a function of a mesh, and with None gives one device's result."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import NamedSharding, P
from jax.sharding import AxisType

import vrjax as vr
from tests.helpers.own_parts import Hybrid
from vrjax import optax as vro
from vrjax import samplers

N, D, BATCH = 48, 3, 8
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D))
Y = np.sign(X @ np.arange(D) + RNG.normal(size=N))
RATES = np.array([0.02, 0.05, 0.1, 0.2])
SAGA, SHORT = vr.saga(0.1, batch_size=BATCH), {"max_passes": 3, "tol": 0}
MODES = ["explicit, set", "explicit", "auto, set", "auto"]
ROWS = ("a", "b")


def mesh_for(mode):
    return jax.make_mesh((2, 2), ROWS, (AxisType.Explicit if "explicit" in mode else AxisType.Auto,) * 2)


def put(mesh, tree, *spec):
    return jax.tree.map(jnp.asarray, tree) if mesh is None else jax.device_put(tree, NamedSharding(mesh, P(*spec)))


def logistic(params, example):
    return jax.nn.softplus(-example[1] * (example[0] @ params))


def plain():
    return vr.linear_problem(X, Y, l2=0.1)


def split(mesh):
    return plain() if mesh is None else vr.shard_rows(plain(), mesh)


def unsharded(mesh):
    result = vr.solve(plain(), SAGA, key=jax.random.key(1), **SHORT)
    return result.params, vr.solve(plain(), SAGA, **SHORT).backend == "native"


def unsharded_sweep(mesh):
    return vr.sweep(plain(), SAGA, {"step_size": RATES}, **SHORT)[1, 0].params


def unsharded_in_jit(mesh):
    return jax.jit(lambda problem: vr.solve(problem, SAGA, **SHORT).params)(plain())


def split_rows(mesh, method=SAGA):
    problem = split(mesh)
    first = vr.solve(problem, method, **SHORT, trace=True)
    result = vr.solve(problem, method, state=first.state, **SHORT, trace=True)
    return 2 * result.params.coef, result.state.passes, problem.objective(result.params), result.trace.objective


def split_rows_by_default(mesh):
    return vr.solve(split(mesh), tol=1e-12).objective


def split_rows_in_jit(mesh):
    return jax.jit(lambda problem: 2 * vr.solve(problem, SAGA, **SHORT).params.coef)(split(mesh))


def swept(mesh):
    return vr.sweep(plain(), SAGA, {"step_size": RATES}, 2, mesh=mesh, **SHORT).params


def swept_split_arrays(mesh):
    problem = vr.linear_problem(put(mesh, X, ROWS), Y, l2=0.1)
    return [vr.sweep(problem, SAGA, {"step_size": RATES}, mesh=runs, **SHORT).params for runs in (None, mesh)]


def split_arrays(mesh, axes=ROWS, loss="logistic", labels=3 * Y + 4):
    rows, labels, weights = put(mesh, (X, labels, np.arange(N) % 3), axes)
    problem = vr.linear_problem(rows, labels, loss, l2=0.1, intercept=True, sample_weight=weights)
    coef = vr.solve(problem, SAGA, **SHORT).params.coef
    return coef, rows @ coef


def sum_of(mesh, data=ROWS, params=True, method=SAGA):
    start = put(mesh, np.ones(D)) if params else np.ones(D)
    problem = vr.finite_sum(logistic, put(mesh, (X, Y), data) if data else (X, Y), start, l2=0.1)
    return vr.solve(problem, method, **SHORT).params - start


def sum_with_constant(mesh):
    scale = put(mesh, np.arange(1.0, D + 1))
    loss = jax.tree_util.Partial(lambda scale, params, one: logistic(scale * params, one), scale)
    problem = vr.finite_sum(loss, put(mesh, (X, Y), ROWS), put(mesh, np.ones(D)))
    return vr.solve(problem, SAGA, **SHORT).params


def sum_with_loop(mesh):
    def loss(scales, params, one):
        return jax.lax.scan(lambda total, own: (total + logistic(own * params, one), None), 0.0, scales)[0]

    bound = jax.tree_util.Partial(loss, put(mesh, np.arange(1.0, D + 1)))
    problem = vr.finite_sum(bound, put(mesh, (X, Y), ROWS), np.ones(D), l2=0.1)
    return vr.solve(problem, vr.saga(batch_size=BATCH), **SHORT).params


def built_in_jit(mesh):
    def fit(data, start):
        problems = vr.finite_sum(logistic, data, start, l2=0.1), vr.linear_problem(*data, l2=0.1)
        return [vr.solve(problem, SAGA, **SHORT).objective for problem in problems]

    return jax.jit(fit)(put(mesh, (X, Y), ROWS), put(mesh, np.ones(D)))


def at_rate(problem, rate, **options):
    return vr.solve(problem, vr.saga(rate, batch_size=BATCH), **SHORT | options).params.coef


def mapped(mesh, wrap=jax.jit, **options):
    coefs = wrap(jax.vmap(partial(at_rate, plain(), **options)))(put(mesh, RATES, ROWS))
    assert mesh is None or not mesh.explicit_axes or not coefs.is_fully_replicated
    return coefs


def on_each_device(mesh, function, *stacked):
    if mesh is None:
        return jax.vmap(function)(*stacked)
    each = jax.shard_map(
        lambda *own: function(*(x[0] for x in own))[None], mesh=mesh, in_specs=P(ROWS), out_specs=P(ROWS)
    )
    return each(*stacked)


def in_shard_map(mesh):
    """The start is shared, so JAX's own gradient in it would be summed over the devices."""

    def fit(rows, labels):
        return vr.solve(vr.finite_sum(logistic, (rows, labels), np.ones(D), l2=0.1), SAGA, **SHORT).params

    return jax.jit(partial(on_each_device, mesh, fit))(*put(mesh, (X.reshape(4, -1, D), Y.reshape(4, -1)), ROWS))


def rates_in_shard_map(mesh):
    return jax.jit(partial(on_each_device, mesh, partial(at_rate, plain(), tol=1e-3)))(put(mesh, RATES, ROWS))


def gradient_in_shard_map(mesh):
    slope = jax.grad(lambda rate: at_rate(plain(), rate).sum())
    return jax.jit(partial(on_each_device, mesh, slope))(put(mesh, RATES, ROWS))


def gradient_of_split_rows(mesh):
    return jax.jit(jax.grad(lambda rate, problem: at_rate(problem, rate).sum()))(0.1, split(mesh))


SAMPLERS = {
    "uniform": samplers.uniform(),
    "distinct": samplers.uniform(replace=False),
    "shuffled": samplers.shuffled(),
    "cyclic": samplers.cyclic(),
    "fixed": samplers.fixed(np.arange(1.0, N + 1)),
    "lipschitz": samplers.lipschitz(),
    "srg": samplers.srg(),
    "srg_plus": samplers.srg_plus(),
    "vrb": samplers.vrb(),
    "mabs": samplers.mabs(bound=4.0, horizon=50),
    "aw_sgd": samplers.aw_sgd(),
    "namkoong": samplers.namkoong(bound=2.0),
}
ESTIMATES = {"sgd": optax.identity(), "saga": vro.saga(N, BATCH), "sag": vro.sag(N, BATCH), "svrg": vro.svrg(2)}


def trained(mesh, sampler, estimate="sgd", wrap=jax.jit, own_pass=False, data_axes=ROWS):
    smoothness = np.sum(X**2, axis=1) if sampler in ("lipschitz", "srg_plus") else None
    sampling = vro.importance_sampling(SAMPLERS[sampler], N, BATCH, smoothness=smoothness)
    optimiser = optax.chain(sampling, ESTIMATES[estimate], optax.sgd(0.1, momentum=0.5))

    def take(column, indices):
        if mesh is None:
            return column[indices]
        rows = NamedSharding(mesh, P(ROWS))
        if mesh.explicit_axes:
            return column.at[indices].get(out_sharding=rows)
        return jax.lax.with_sharding_constraint(column[indices], rows)

    @wrap
    def step(params, state, data):
        draw = vro.draw(state)
        grads, feedback = vro.weighted_grad(logistic, params, tuple(take(x, draw.indices) for x in data), draw)
        full = jax.grad(lambda params: jnp.mean(logistic(params, data)))
        extra = {"full_grad_fn": full} if own_pass else {"data": data}
        updates, state = optimiser.update(grads, state, params, feedback=feedback, **extra)
        return optax.apply_updates(params, updates), state, feedback.value_fn(params)

    params, data = put(mesh, np.ones(D)), put(mesh, (X, Y), data_axes)
    state = optimiser.init(params)
    for _ in range(4):
        params, state, loss = step(params, state, data)
    return params, loss, vro.draw(state, key=jax.random.key(1)).indices


def eagerly(function):
    return function


CASES = {
    function.__name__: function
    for function in (
        *(unsharded, unsharded_sweep, unsharded_in_jit, split_rows, split_rows_by_default, split_rows_in_jit, swept),
        *(swept_split_arrays, split_arrays, sum_of, sum_with_constant, built_in_jit, mapped, in_shard_map),
        *(rates_in_shard_map, gradient_in_shard_map, gradient_of_split_rows, sum_with_loop),
    )
}
CASES |= {
    "split_rows_svrg": partial(split_rows, method=vr.svrg(sampler=samplers.vrb(), batch_size=BATCH)),
    "split_rows_own_estimator": partial(split_rows, method=vr.sgd(0.1, None, BATCH, gradient=Hybrid(0.5))),
    "split_rows_miso": partial(split_rows, method=vr.miso(batch_size=BATCH)),
    "split_classes": partial(split_arrays, axes="b", loss="multinomial", labels=np.arange(N) % 3 * 2),
    "split_targets": partial(split_arrays, axes=("b", "a"), loss="squared"),
    "sum_of_split_data": partial(sum_of, params=False, method=vr.svrg(batch_size=BATCH)),
    "sum_of_replicated_params": partial(sum_of, data=None),
    "mapped_eagerly": partial(mapped, wrap=eagerly, tol=1e-3),
    "optax_saga": partial(trained, sampler="vrb", estimate="saga"),
    "optax_sag": partial(trained, sampler="uniform", estimate="sag", data_axes=None),
    "optax_svrg": partial(trained, sampler="shuffled", estimate="svrg"),
    "optax_own_pass": partial(trained, sampler="uniform", estimate="svrg", own_pass=True),
    "optax_eagerly": partial(trained, sampler="uniform", estimate="saga", wrap=eagerly),
}
CASES |= {f"optax_{name}": partial(trained, sampler=name) for name in SAMPLERS}

CHOSEN = [(name, "explicit, set") for name in ("unsharded", "split_rows", "swept", "mapped", "optax_saga")]
CHOSEN += [("split_arrays", "explicit"), ("optax_svrg", "explicit"), ("sum_of", "auto, set"), ("in_shard_map", "auto")]
CHOSEN += [("sum_with_constant", "explicit"), ("built_in_jit", "explicit, set")]
EVERY = [(name, mode) for mode in MODES for name in CASES]


def outcome(name, mode):
    mesh = mesh_for(mode)
    with jax.set_mesh(mesh) if "set" in mode else nullcontext():
        return jax.device_get(CASES[name](mesh))
