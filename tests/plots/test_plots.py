import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxscout
from jaxscout import plots, targets
from tests.helpers import SEED

BANANA = targets.banana().logdensity_fn


@pytest.fixture(scope="module")
def result():
    """A million draws."""
    return jaxscout.sample(SEED, BANANA, np.zeros(2))


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot called show"))
    yield
    plt.close("all")


def test_draws_lie_over_contours_on_the_axes_given(result):
    ax = plt.subplots()[1]
    assert plots.draws(result, BANANA, ax=ax) is ax
    contours, points = ax.collections
    assert len(contours.levels) == 5 and points.get_offsets().shape == (5000, 2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")
    ax.figure.canvas.draw()


def test_ellipses_are_two_standard_deviations_wide(result):
    bank = jaxscout.Bank(np.array([[1.0, 2.0]]), np.diag([1.0, 3.0])[None])
    outline = plots.ellipses(bank).collections[0].get_paths()[0].vertices
    np.testing.assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[-1, -4], [3, 8]], atol=0.02)
    shown = plots.ellipses(result, BANANA, max_ellipses=500).collections[0].get_paths()
    assert len(shown) == len(result.parameters["atlas"].weights)
    states = jax.vmap(jaxscout.scout(BANANA).init)(np.eye(2))
    assert len(plots.ellipses(states).collections[0].get_paths()) == 2


def test_traces_mark_swaps_and_stay_light():
    draws = {"a$": np.random.default_rng(0).normal(size=(1, 10**6))}
    is_swapped = np.arange(10**6)[None] % 300_000 == 7
    (ax,) = plots.traces(draws, is_swapped=is_swapped)
    assert len(ax.lines[0].get_xdata()) <= 4000
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], np.flatnonzero(is_swapped))
    ax.figure.canvas.draw()


def test_pairs_fill_the_lower_triangle(result):
    axes = plt.subplots(2, 2)[1]
    assert (plots.pairs(result, axes=axes) == axes).all()
    assert axes[1, 0].images and not axes[0, 1].axison


def test_mode_weights_and_costs(result):
    assert [bar.get_height() for bar in plots.mode_weights(result, [1.0]).patches] == [1.0]
    ax = plots.error_against_cost({"a": (1, 0.1), "b": ([1, 4], [0.2, 0.1])})
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"] and ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.draws(np.zeros((2, 5, 3)), BANANA), "two dimensions"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), ["y"]), "`coordinates` has 'y'"),
        (lambda: plots.traces(np.zeros(5)), r"\(chain, draw\)"),
        (lambda: plots.ellipses(np.zeros(5)), "`source` must be"),
        (lambda: plots.error_against_cost({"a": (0, 1)}), "positive numbers"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
