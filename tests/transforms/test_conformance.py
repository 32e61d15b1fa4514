"""What every transformation must do to be at home among optax's."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import train, transformations

MAKERS = transformations()
PARAMS = {"w": np.float32([[0.5, -1], [2, 0]]), "b": np.float32(3)}
CURVATURES = {"w": np.array([[1.0, 2.0], [3.0, 4.0]]), "b": 2.5}
RATE = 0.25


def loss(params):
    def term(x, curvature):
        square = ((x - 1) * (x - 1).conj()).real.astype("float32")
        return jnp.sum(np.float32(curvature) * square) / 2

    return sum(term(params[k], CURVATURES[k]) for k in PARAMS)


def assert_is_answer(found, start):
    chex.assert_trees_all_equal_shapes_and_dtypes(found, start)
    assert all(abs(np.complex64(found[k]) - 1).max() <= 1e-3 for k in PARAMS), found


def assert_solved_despite_a_nan(optimizer, start=PARAMS):
    def spoil(k, grads):
        return jax.tree.map(lambda g: jnp.where(k == 3, jnp.nan, g), grads)

    @jax.jit
    def run(start):
        last, state, _ = train(optimizer, loss, start, 40, spoil=spoil)
        return jaxrna.eval_params(state, last), state

    found, state = run(start)
    assert_is_answer(found, start)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(state))
    return state


@pytest.fixture(params=MAKERS)
def optimizer(request):
    return MAKERS[request.param]()


def test_the_suite_covers_every_export():
    returns = {
        name
        for name in jaxrna.__all__
        if inspect.isfunction(f := getattr(jaxrna, name))
        and f.__annotations__["return"] is optax.GradientTransformationExtraArgs
    }
    assert returns - set(MAKERS) == {"scale_by_chebyshev"}  # Which `chebyshev` chains.


def test_one_nan_does_no_lasting_harm_in_a_strict_chain_with_odd_leaves(optimizer, request):
    if "offline" in request.node.name:  # Its updates are the inner optimizer's.
        optimizer = jaxrna.offline_rna(optax.chain(optax.zero_nans(), optax.sgd(RATE)))
    params = {**PARAMS, "none": None, "empty": np.zeros((0, 3), "float32")}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert_solved_despite_a_nan(optax.chain(optax.clip(100.0), optimizer), params)


@pytest.mark.slow
def test_bfloat16_inside_multi_steps(optimizer):
    params = optax.tree.cast(jax.tree.map(jnp.asarray, PARAMS), jnp.bfloat16)
    wrapped = optax.MultiSteps(optimizer, 2)
    last, _, path = train(wrapped, loss, params, 60)
    assert last["w"].dtype == jnp.bfloat16
    assert (path["w"][2::2] == path["w"][1:-1:2]).all()
    assert loss(last) < 0.02


@pytest.mark.slow
def test_a_nan_inside_apply_if_finite_and_partition_is_skipped(optimizer):
    def whole(part):  # `adaptive_nesterov` sees its own part of the params alone.
        return loss({"w": part["w"], "b": jnp.float32(1)})

    parts = {"ours": optimizer, "unused": optimizer, "other": optax.sgd(RATE)}
    wrapped = optax.apply_if_finite(optax.partition(parts, {"w": "ours", "b": "other"}), 3)

    def update(grads, state, params, **_):
        seen = lambda p: whole(p) if jax.tree.leaves(p) else 0.0  # noqa: E731
        return wrapped.update(grads, state, params, value=whole(params), value_fn=seen)

    method = optax.GradientTransformationExtraArgs(wrapped.init, update)
    assert assert_solved_despite_a_nan(method).total_notfinite == 1


# Two copies of the params for each of 4 slots, and a few more.
COPIES = {
    "online_rna": 8,
    "restarted_rna": 8,
    "chebyshev": 1,
    "rna_rescale": 12,
    "anderson_attracting": 11,
}


@pytest.mark.slow
def test_tree_map_params_and_masked(optimizer, request):
    state = jax.eval_shape(optimizer.init, PARAMS)
    marked = optax.tree_map_params(optimizer, lambda _: "param", state)
    pairs = zip(jax.tree.leaves(marked), jax.tree.leaves(state), strict=True)
    numbers = sum(x.size for mark, x in pairs if isinstance(mark, str))
    assert numbers == 5 * COPIES.get(request.node.callspec.id, 10)

    masked = optax.masked(optimizer, {"w": False, "b": False})
    update = jax.jit(lambda p: masked.update(p, masked.init(p), p, value=0.0, value_fn=len))
    chex.assert_trees_all_equal(update(PARAMS)[0], PARAMS)


@pytest.mark.slow
def test_mixed_and_complex_params_with_donation_and_unknown_keywords(optimizer, x64):
    @jax.jit(donate_argnums=(0, 1))
    @chex.assert_max_traces(n=1)
    def step(params, state):
        value, grads = jax.value_and_grad(loss)(params)
        extra = {"value": value, "grad": grads, "value_fn": loss, "unheard_of": 1}
        grads = optax.tree.conj(grads)
        updates, state = optimizer.update(grads, state, params=params, **extra)
        return optax.apply_updates(params, updates), state

    chex.clear_trace_counter()
    start = {"w": PARAMS["w"] + np.complex64(1j), "b": np.float64(3)}
    best = jax.jit(jaxrna.eval_params)
    with jax.numpy_dtype_promotion("strict"):
        params = jax.tree.map(jnp.array, start)
        state = optimizer.init(params)
        chex.assert_trees_all_equal(best(state, params), start)
        for _ in range(40):
            params, state = step(params, state)
        assert_is_answer(best(state, params), start)


INNER = {"inner": optax.sgd(RATE), "memory_size": 4}
SETTINGS = {
    "rna": ({"memory_size": 4}, "regularization", 1e-3),
    "accelerate": (INNER, "regularization", 1e-3),
    "anderson": ({"memory_size": 4}, "mixing", RATE),
    "online_rna": (INNER, "tau", 2.0),
    "restarted_rna": (INNER, "regularization", 1e-3),
    "offline_rna": ({**INNER, "every": 2}, "regularization", 1e-3),
    "adaptive_nesterov": ({"strong_convexity": 1.0, "memory_size": 4}, "smoothness", 4.0),
    "chebyshev": ({"lower": 1.0}, "upper", 4.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_vmap_over_injected_settings_equals_a_loop(name):
    fixed, key, value = SETTINGS[name]
    factory = getattr(jaxrna, name)
    static = [k for k in fixed if k == "memory_size"]

    def run(factory, setting):
        params, state, _ = train(factory(**fixed, **{key: setting}), loss, PARAMS, 5)
        return jaxrna.eval_params(state, params)["w"]

    values = np.float32([value, 1.5 * value])
    injected = optax.inject_hyperparams(factory, static_args=static)
    batched = jax.jit(jax.vmap(lambda v: run(injected, v)))(values)
    single = jax.jit(lambda v: run(factory, v))
    assert_allclose(batched, [single(v) for v in values], atol=2e-4)
    if static:
        with pytest.raises(TypeError, match="static_args='memory_size'"):
            run(optax.inject_hyperparams(factory), value)


@pytest.mark.parametrize(
    ("factory", "option"), [(jaxrna.rna, "rescale"), (jaxrna.anderson, "attracting")]
)
@pytest.mark.parametrize("on", [False, True])
def test_options_pass_through_inject_hyperparams(factory, option, on):
    injected = optax.inject_hyperparams(factory, static_args="memory_size")(**{option: on})
    found = jax.eval_shape(injected.init, PARAMS).inner_state
    assert found == jax.eval_shape(factory(**{option: on}).init, PARAMS)


@pytest.mark.parametrize(
    "wrapper", [jaxrna.accelerate, jaxrna.online_rna, jaxrna.offline_rna]
)
def test_extra_arguments_reach_the_inner_optimizer(wrapper):
    def update(grads, state, params=None, *, gain, **_):
        return optax.tree.scale(gain, grads), state

    optimizer = wrapper(optax.GradientTransformationExtraArgs(lambda _: (), update))
    step = jax.jit(lambda x: optimizer.update(x, optimizer.init(x), x, gain=-3.0)[0])
    assert_allclose(step(jnp.ones(2)), -3)


def test_init_is_finite_whatever_the_params_hold(optimizer):
    spoiled = {"w": np.float32([[np.inf, -1], [np.nan, -np.inf]]), "b": np.float32(np.inf)}
    init = jax.jit(optimizer.init)
    chex.assert_trees_all_equal(init(spoiled), init(PARAMS))
