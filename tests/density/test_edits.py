"""Whatever a user edits between two calls, the second samples the model as it then is."""

import dataclasses
import gc
import types
from pathlib import Path

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxscout
from jaxscout._density.setup import make_problem
from jaxscout._density.staging import compilation
from tests.helpers import SEED, assert_mean, compilations, key, run_python
from tests.strategies import seeded

CALLBACK = "jax.pure_callback(f, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method='expand_dims')"
# A notebook's first cell, what the density takes for its mean, and the cell that moves that from 0 to 5.
EDITS = {
    "integer": ("m = 0", "m", "m = 5"),
    "float": ("m = 0.0", "m", "m = 5.0"),
    "flag": ("far = False", "(5 if far else 0)", "far = True"),
    "string": ("name = 'a'", "{'a': 0, 'b': 5}[name]", "name = 'b'"),
    "counts": ("counts = [0, 0]", "jnp.array(counts).sum()", "counts[1] = 5"),
    "longer list": ("counts = [0]", "jnp.array(counts).sum()", "counts.append(5)"),
    "index": ("i = 0", "jnp.arange(9)[i]", "i = 5"),
    "frame": ("df = pd.DataFrame({'y': [0.0]})", "jnp.sum(df.y.values)", "df = pd.DataFrame({'y': [5.0]})"),
    "module": ("mod = types.ModuleType('mod'); mod.m = 0", "mod.m", "mod.m = 5"),
    "class": ("class C: m = 0", "C.m", "C.m = 5"),
    "array": ("y = np.zeros(2)", "jnp.mean(y)", "y += 5"),
    "array that JAX holds": (
        "y = np.zeros(2); held = jax.make_jaxpr(lambda x: x - y)(0.0)",
        "jnp.mean(y)",
        "y += 5",
    ),
    "integers that JAX holds": (
        "y = np.zeros(2, int); held = jax.make_jaxpr(lambda: jnp.sum(y))()",
        "jnp.asarray(y)[1]",
        "y += 5",
    ),
    "middle of a long array": ("y = np.zeros(9999, 'float32')", "jnp.sum(y)", "y[5000] = 5"),
    "JAX array": ("y = jnp.zeros(())", "y", "y = y + 5"),
    "key": ("k = jax.random.key(0)", "jax.random.key_data(k)[1]", "k = jax.random.key(5)"),
    "redefined jit": ("f = jax.jit(lambda x: 0 * x)", "f(x)", "f = jax.jit(lambda x: 0 * x + 5)"),
    "redefined vmap": ("f = jax.vmap(lambda x: 0 * x)", "f(x[None])[0]", "f = jax.vmap(lambda x: 0 * x + 5)"),
    "global in a jit": ("m = 0; f = jax.jit(lambda x: 0 * x + m)", "f(x)", "m = 5"),
    "array in a jit": ("y = np.zeros(2); f = jax.jit(lambda x: jnp.mean(0 * x + y))", "f(x)", "y += 5"),
    "global in a scan": (
        "m = 0; f = lambda c, _: (c + m, None)",
        "jax.lax.scan(f, 0.0, length=1)[0]",
        "m = 5",
    ),
    "global in a branch": ("m = 0.0; f = lambda: m", "jax.lax.cond(x > 0, f, f)", "m = 5.0"),
    "array in a jit in a scan": (
        "y = np.zeros(9999); f = jax.jit(lambda c: jnp.sum(c * y))",
        "jax.lax.scan(lambda c, _: (f(c), None), 1.0, length=1)[0]",
        "y[5000] = 5",
    ),
    "global in a checkpoint": ("m = 0; f = jax.checkpoint(lambda x: 0 * x + m)", "f(x)", "m = 5"),
    "custom value": (
        "m = 0; f = jax.custom_jvp(lambda x: 0 * x + m); f.defjvps(lambda t, out, x: 0 * t)",
        "f(x)",
        "m = 5",
    ),
    "redefined callback": ("f = lambda x: np.zeros_like(x)", CALLBACK, "f = lambda x: np.full_like(x, 5)"),
    "global in a callback": ("m = 0; f = lambda x: np.full_like(x, m)", CALLBACK, "m = 5"),
}


def notebook(first_cell, mean):
    names = {"jax": jax, "jnp": jnp, "np": np, "pd": pd, "types": types}
    exec(f"{first_cell}\ndef density(x): return -((x - {mean}) ** 2) / 2", names)
    return names


def mean_of(logdensity_fn, **keywords):
    """Of a unit normal, from what the sampler's compiled code takes for its density."""
    at_0, at_1 = make_problem(logdensity_fn, 0.0, **keywords).evaluate(np.array([[0.0], [1.0]]))
    return at_1 - at_0 + 0.5


@pytest.mark.quick
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_reaches_the_compiled_density(name):
    first_cell, mean, edit = EDITS[name]
    names = notebook(first_cell, mean)
    assert mean_of(names["density"]) == pytest.approx(0, abs=1e-5)
    exec(edit, names)
    assert mean_of(names["density"]) == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize("name", ["integer", "array that JAX holds", "array in a jit"])
def test_new_data_gives_the_new_posterior_and_compiles_nothing(name):
    first_cell, mean, edit = EDITS[name]
    names = notebook(first_cell, mean)
    method = "atlas" if name == "integer" else "rwm"
    assert_mean(
        jaxscout.sample(key(), names["density"], 0.0, method=method, num_chains=16, num_draws=5000).draws,
        0.0,
        max_error=0.02,
    )
    exec(edit, names)
    with compilations() as compiled:
        assert_mean(
            jaxscout.sample(key(), names["density"], 0.0, method=method, num_chains=16, num_draws=5000).draws,
            5.0,
            max_error=0.02,
        )
    assert not compiled


@pytest.mark.quick
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_an_edit_that_only_a_custom_derivative_reads(rule):
    """Under `grad` the rule supplies the value too."""
    shift = [0.0]
    if rule == "jvp":
        density = jax.custom_jvp(lambda x: 2 * x)
        density.defjvp(lambda x, t: (2 * x[0] + shift[0], (2 + shift[0]) * t[0]))
    else:
        density = jax.custom_vjp(lambda x: 2 * x)
        density.defvjp(lambda x: (2 * x + shift[0], None), lambda _, t: ((2 + shift[0]) * t,))

    def both(batch, points):
        return batch.values_and_scores(points)

    for shift[0] in (0.0, 5.0):
        values, scores = compilation.compiled(both)(make_problem(density, 0.0).density, np.zeros((1, 1)))
        assert (values.item(), scores.item()) == (shift[0], 2 + shift[0])


@pytest.mark.quick
def test_edits_of_args():
    @dataclasses.dataclass(eq=False)
    class Settings:
        mean: float

    y, settings = np.zeros(2), Settings(0.0)
    held = jax.make_jaxpr(lambda x: x - y)(0.0)
    for truth in (0, 5):
        y[:] = settings.mean = truth
        assert mean_of(lambda x, y: -((x - y[0]) ** 2) / 2, args=(y,)) == truth
        assert mean_of(lambda x, given: -((x - given.mean) ** 2) / 2, args=(settings,)) == truth
        assert mean_of(lambda x, far: -((x - (5 if far else 0)) ** 2) / 2, args=(truth > 0,)) == truth
    assert not held.consts[0].any(), "JAX no longer keeps a stale copy: `_fresh_arrays` can go"


HOLDERS = {
    "number": float,
    "integer": int,
    "NumPy scalar": np.float64,
    "list": lambda value: [float(value)],
    "array": lambda value: np.full(3, float(value)),
    "JAX array": lambda value: jnp.full(3, float(value)),
}
MODEL = {"value": 0.0}


def read_value(x):
    return jnp.mean(jnp.asarray(MODEL["value"]), dtype=x.dtype) + 0 * x


READERS = [read_value, jax.jit(read_value)]


@pytest.mark.slow
@seeded(max_examples=15)
@given(
    st.lists(
        st.tuples(st.sampled_from([*HOLDERS, "in place"]), st.integers(-9, 9), st.sampled_from(READERS)),
        min_size=2,
        max_size=4,
    )
)
def test_no_sequence_of_edits_leaves_a_stale_result(edits):
    for holder, mean, reader in edits:
        if holder == "in place" and isinstance(MODEL["value"], list | np.ndarray):
            MODEL["value"][:] = [float(mean)] * len(MODEL["value"])
        else:
            MODEL["value"] = HOLDERS.get(holder, HOLDERS["array"])(mean)
        density = lambda x, reader=reader: -((x - reader(x)) ** 2) / 2  # noqa: E731
        result = jaxscout.sample(SEED, density, 0.0, method="rwm", num_warmup=300, num_draws=1000)
        assert_mean(result.draws, mean, max_error=0.05)


def test_a_method_of_an_object_that_keeps_its_result_compiles_once():
    class Fit:
        def density(self, x):
            return -(x**2)

        def run(self):
            self.result = jaxscout.sample(SEED, self.density, 0.0, method="rwm", num_draws=2000)

    fit = Fit()
    fit.run()
    with compilations() as compiled:
        fit.run()
    assert not compiled


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_many_models_leave_the_memory_maps_level_and_the_users_code_compiled():
    own = jax.jit(lambda x: jnp.sin(x) + 1)
    own(1.0)

    def maps_after(sizes):
        for size in sizes:
            assert mean_of(lambda x, size=size: -jnp.mean((x - jnp.ones(size)) ** 2) / 2) == pytest.approx(1)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines()), len(
            jax.extend.backend.get_backend().live_executables()
        )

    (maps, programs), (later_maps, later_programs) = maps_after(range(34, 46)), maps_after(range(46, 64))
    assert later_programs <= programs and later_maps < maps + 30
    with compilations() as compiled:
        own(1.0)
    assert not compiled


@pytest.mark.slow
def test_edits_are_seen_without_jaxs_private_hook():
    program = """
import sys, numpy as np, jaxscout
from jaxscout._density.setup import make_problem
del sys.modules["jax._src.dtypes"]
data = np.zeros(3)
def density(x):
    return (x * data).sum()
for data[0] in (1.0, 5.0):
    assert make_problem(density, 0.0).evaluate(np.ones((1, 1), np.float32)) == data[0]
"""
    run_python("-c", program)
