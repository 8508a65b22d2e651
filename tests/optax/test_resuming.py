"""A run behind a loader does not depend on timing, and goes on from a checkpoint bit for bit."""

import gc
import itertools
import pickle
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import vrjax as vr

N, BATCH = 96, 8
NORMS = np.geomspace(0.01, 10, N)


def indices_alone(indices):
    return indices


def in_a_worker(indices):
    from jax._src import xla_bridge

    return indices, xla_bridge.backends_are_initialized()


def learner(sampler):
    sampling = vr.optax.importance_sampling(sampler, N, BATCH)

    @jax.jit
    def learn(state, draw):
        return sampling.update(0.0, state, feedback=vr.optax.feedback(draw, jnp.asarray(NORMS)[draw.indices]))[1]

    return sampling.init(0.0), learn


def followed(source, items, state, learn):
    seen = []
    for _, draw in items:
        source.follow(state := learn(state, draw))
        seen.append(draw.indices)
    return np.array(seen), state


def test_a_resumed_source_keeps_its_place_in_the_pass():
    (state, learn), seen = learner(vr.samplers.systematic()), []
    for steps in 5, 7:
        source = vr.optax.Batches(indices_alone, state, steps)
        found, state = followed(source, source, state, learn)
        seen += found.ravel().tolist()
    assert sorted(seen) == list(range(N))


@pytest.mark.parametrize("lag", [0, 3])
def test_an_item_is_drawn_from_the_distribution_of_lag_steps_before(lag):
    sampler = vr.samplers.srg(always_refresh=True)
    state, learn = learner(sampler)
    source, past = vr.optax.Batches(indices_alone, state, 12, lag=lag), []
    for step, (indices, draw) in enumerate(source):
        past.append(sampler.probabilities(state.sampler))
        np.testing.assert_allclose(draw.weights, 1 / (N * past[max(step - lag, 0)][indices]))
        source.follow(state := learn(state, draw))


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_batches_do_not_depend_on_how_long_loading_takes():
    grain = pytest.importorskip("grain")
    state, learn = learner(vr.samplers.srg())
    source = vr.optax.Batches(indices_alone, state, 80, lag=10)
    expected = followed(source, source, state, learn)[0]
    for pause in 0, 0.004:
        source = vr.optax.Batches(lambda rows, pause=pause: time.sleep(pause * (rows[0] % 3)), state, 80, lag=10)
        loader = grain.MapDataset.source(source).to_iter_dataset(grain.ReadOptions(4, 8))
        assert_array_equal(followed(source, loader, state, learn)[0], expected)
    assert expected[40:].mean() > 0.6 * N


def test_a_loader_that_is_too_far_ahead_or_out_of_step_is_named():
    state, learn = learner(vr.samplers.srg())
    source = vr.optax.Batches(indices_alone, state, 9, lag=4)
    with pytest.warns(UserWarning, match="reads 8 or more batches ahead, but Batches has lag=4"):
        followed(source, list(source), state, learn)
    source = vr.optax.Batches(indices_alone, state, 9)
    with pytest.warns(UserWarning, match="item 0, but the loader is at item 5.*set_state"):
        followed(source, [source[5]], state, learn)
    with pytest.raises(ValueError, match="same sampler, batch size and lag"):
        source.set_state(vr.optax.Batches(indices_alone, state, lag=2).get_state())


@pytest.mark.filterwarnings("error")
def test_a_plain_loop_resumes_at_the_next_item_and_a_loader_that_starts_again_is_told():
    first, learn = learner(vr.samplers.srg())
    whole, part, resumed = (vr.optax.Batches(indices_alone, first, 12, lag=2) for _ in range(3))
    expected, state = (
        followed(whole, whole, first, learn)[0],
        followed(part, itertools.islice(part, 5), first, learn)[1],
    )
    resumed.set_state(part.get_state())
    assert_array_equal(followed(resumed, resumed, state, learn)[0], expected[5:])
    resumed.set_state(part.get_state())
    with pytest.warns(UserWarning, match="item 5, but the loader is at item 0"):
        followed(resumed, [resumed[0]], state, learn)


def test_the_state_has_the_key():
    first, learn = learner(vr.samplers.srg())
    saved, resumed = (vr.optax.Batches(indices_alone, first, 12, key=key, lag=2) for key in (jax.random.key(7), None))
    resumed.set_state(saved.get_state())
    assert_array_equal(followed(resumed, resumed, first, learn)[0], followed(saved, saved, first, learn)[0])


def test_a_copy_follows_its_original_and_says_so_when_that_has_gone():
    state, learn = learner(vr.samplers.srg())
    source = vr.optax.Batches(indices_alone, state, 40, lag=2)
    copy, first = pickle.loads(pickle.dumps(source)), source[1][0]
    followed(source, itertools.islice(copy, 30), state, learn)
    assert_array_equal(copy[31][1].weights, source[31][1].weights)
    assert np.ptp(copy[31][1].weights) > 0
    del source
    gc.collect()
    with pytest.warns(UserWarning, match="never adapt"):
        assert_array_equal(copy[1][0], first)


@pytest.mark.filterwarnings("error:.*Batches")
def test_grains_workers_start_no_back_end_and_its_loader_takes_its_checkpoint():
    grain = pytest.importorskip("grain")
    flags = pytest.importorskip("absl.flags")
    flags.FLAGS.mark_as_parsed()
    first, learn = learner(vr.samplers.srg())

    def loader_of(source, workers):
        order, reading = grain.samplers.SequentialSampler(len(source)), grain.ReadOptions(1, 2)
        return iter(grain.DataLoader(data_source=source, sampler=order, worker_count=workers, read_options=reading))

    source = vr.optax.Batches(in_a_worker, first, 70)
    expected = followed(source, source, first, learn)[0]
    source = vr.optax.Batches(in_a_worker, first, 70)
    items = ((pytest.fail("a back end") if batch[1] else None, draw) for batch, draw in loader_of(source, 1))
    assert_array_equal(followed(source, items, first, learn)[0], expected)

    source = vr.optax.Batches(in_a_worker, first, 70)
    state = followed(source, itertools.islice(loader := loader_of(source, 0), 40), first, learn)[1]
    resumed = vr.optax.Batches(in_a_worker, state, 70)
    assert resumed.set_state(source.get_state()) == 40
    (again := loader_of(resumed, 0)).set_state(loader.get_state())
    assert_array_equal(followed(resumed, again, state, learn)[0], expected[40:])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_float16_run_with_everything_is_restored_bit_for_bit(tmp_path):
    """Dynamic loss scaling, accumulation, SVRG, and a sampler behind Grain."""
    grain, nnx, orbax = map(pytest.importorskip, ("grain", "flax.nnx", "orbax.checkpoint"))
    X = np.random.default_rng(0).normal(size=(N, 4)).astype("f4")
    y, steps, stop = (X[:, 0] + X[:, 1] > 0).astype("i4"), 60, 31
    accumulating = optax.MultiSteps(optax.adam(0.03), 2).gradient_transformation()
    sampling = vr.optax.importance_sampling(vr.samplers.systematic(least_gain=1), N, BATCH)
    chain = optax.chain(sampling, vr.optax.svrg(12), optax.apply_if_finite(accumulating, 99))

    def loss(model, example):
        return optax.softmax_cross_entropy_with_integer_labels(model(example[0]).astype("f4"), example[1])

    @nnx.jit
    def step(model, optimiser, scale, batch, draw):
        grads, feedback = vr.optax.weighted_grad(loss, model, batch, draw, loss_scale=scale)
        optimiser.update(model, grads, feedback=feedback, data=(X, y))
        return scale * jnp.where(optimiser.opt_state[2].last_finite[...], 2.0**0.25, 0.25).astype("f4")

    def run(end, restores=False):
        half = {"dtype": jnp.float16, "rngs": (rngs := nnx.Rngs(0))}
        layers = nnx.Linear(4, 16, **half), nnx.relu, nnx.Dropout(0.1, rngs=rngs), nnx.Linear(16, 2, **half)
        model, scale = nnx.Sequential(*layers), np.array(2.0**21, "f4")
        optimiser = nnx.Optimizer(model, chain, wrt=nnx.Param)
        source, first = vr.optax.Batches(lambda rows: (X[rows], y[rows]), optimiser.opt_state, steps, lag=6), 0

        def everything():
            return {"nnx": nnx.state((model, optimiser)), "scale": scale, "source": source.get_state()}

        if restores:
            saved = orbax.StandardCheckpointer().restore(tmp_path / str(stop), everything())
            nnx.update((model, optimiser), saved["nnx"])
            scale, first = saved["scale"], source.set_state(saved["source"])
        for batch, draw in grain.MapDataset.source(source)[first:end].to_iter_dataset(grain.ReadOptions(2, 4)):
            scale = step(model, optimiser, scale, batch, draw)
            source.follow(optimiser.opt_state)
        if end == stop:
            with orbax.StandardCheckpointer() as checkpointer:
                checkpointer.save(tmp_path / str(stop), everything())
        model.eval()
        return everything(), int(optimiser.opt_state[2].total_notfinite[...]), np.mean(model(X).argmax(axis=1) == y)

    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        (whole, overflows, accuracy), (_, earlier, _) = run(steps), run(stop)
        resumed = run(steps, restores=True)[0]
    assert 0 < earlier < overflows
    assert accuracy > 0.9
    assert jax.tree.all(jax.tree.map(lambda a, b: jnp.all(a == b), resumed, whole))
