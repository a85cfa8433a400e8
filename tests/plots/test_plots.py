import dataclasses

import jax
import jax.numpy as jnp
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
    assert len(contours.levels) == 5 and points.get_offsets().shape == (
        min(result.draws[..., 0].size, 5000),
        2,
    )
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
    assert axes[1, 0].collections and not axes[0, 1].axison


def test_mode_weights_and_costs(result):
    assert [bar.get_height() for bar in plots.mode_weights(result, [1.0]).patches] == [1.0]
    ax = plots.error_against_cost({"a": (1, 0.1), "b": ([1, 4], [0.2, 0.1])})
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"] and ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.draws(np.zeros((2, 5, 3)), BANANA), "two dimensions"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), ["y"]), "`coordinates` has 'y'"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), [0], var_names="x"), "give one of them"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), levels=[68]), "between 0 and 1"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), truths=[1, 2]), "one value for each of the 3"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), truths={"y": 1}), "`truths` has 'y'"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), labels=["a"]), "`labels` must have one for each"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), color_by_mode=True), "needs one result"),
        (lambda: plots.pairs(np.zeros((2, 5, 3)), overlay={"b": np.zeros((2, 5, 2))}), "that they share"),
        (lambda: plots.ranks(np.zeros((2, 5, 3)), chains=[2]), "indices below 2"),
        (lambda: plots.traces(np.zeros(5)), r"\(chain, draw\)"),
        (lambda: plots.ellipses(np.zeros(5)), "`source` must be"),
        (lambda: plots.error_against_cost({"a": (0, 1)}), "positive numbers"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def late_modes(position):
    """Weights of 0.6, 0.3 and 0.1, in modes that differ only in the last two of ten coordinates."""
    centres = jnp.array([[0, 0, 0], [0, 12, 0], [0, 0, -12]])
    terms = jnp.log(jnp.array([0.6, 0.3, 0.1])) - jnp.sum((position["theta"] - centres) ** 2, axis=1) / 2
    return jax.nn.logsumexp(terms) - position["noise"] @ position["noise"] / 2


@pytest.fixture(scope="module")
def modal():
    return jaxscout.sample(SEED, late_modes, {"noise": np.zeros(7), "theta": np.zeros(3)}, target_ess=3000)


def words_in(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return " ".join(" ".join(text.get_text() for text in figure.findobj(plt.Text)).split())


@pytest.mark.parametrize("is_labelled", [True, False])
def test_plots_choose_what_separates_the_modes_and_name_the_rest(modal, is_labelled):
    source = modal if is_labelled else modal.draws
    ax = plots.draws(source)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("theta[1]", "theta[2]")
    assert "Not shown: 7 of noise, theta[0]." in words_in(ax)
    axes = plots.pairs(source)
    assert [ax.get_xlabel() for ax in axes[-1]][3:] == ["theta[1]", "theta[2]"]
    assert "5 of 10 parameters" in words_in(axes) and ("mode 2: " in words_in(axes)) == is_labelled
    for plot in (plots.traces, plots.ranks):
        assert "theta[2]" in words_in(plot(source)) and "Not shown" not in words_in(
            plot(source, var_names="theta")
        )


def test_contours_hold_their_share_of_fresh_draws():
    first, fresh = np.random.default_rng(SEED).normal(size=(2, 1, 40_000, 2)) @ [[1, 0.9], [0, 0.2]]
    lines = plots.pairs(first, levels=[0.5, 0.9])[1, 0].collections[1]
    shares = [path.contains_points(fresh[0]).mean() for path in lines.get_paths()]
    np.testing.assert_allclose(shares, [0.9, 0.5], atol=5 * (2 * 0.25 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    "truths", [{"theta": [0, 12, 50]}, {"theta[1]": 12, "theta[2]": 50}, [50, 12], [*[None] * 8, 12, 50]]
)
def test_truths_are_marked_and_kept_in_view(modal, truths):
    axes = plots.pairs(
        modal, var_names=["theta[2]", "theta[1]"], truths=truths, labels={"theta[1]": r"$\theta_1$"}
    )
    vertical, horizontal = axes[1, 0].lines
    assert vertical.get_xdata()[0] == 50 < axes[1, 0].get_xlim()[1] and horizontal.get_ydata()[0] == 12
    assert r"$\theta_1$" in words_in(axes)


def test_results_and_draws_are_overlaid(modal):
    moved = jax.tree.map(lambda leaf: leaf + 100, modal.draws)
    axes = plots.pairs({"a": modal, "b": modal}, var_names="theta", overlay={"moved": moved})
    assert [text.get_text() for text in axes[0, 2].get_legend().texts] == ["a", "b", "moved"]
    assert axes[2, 0].get_xlim()[0] < 0 and axes[2, 0].get_xlim()[1] > 100
    assert len(plots.pairs([modal, modal], [0])[0, 0].get_legend().texts) == 2


def test_constant_discrete_and_scant_draws_are_drawn():
    rng = np.random.default_rng(SEED)
    draws = {"fixed": np.ones((2, 400)), "count": rng.poisson(2, (2, 400)), "x": rng.normal(size=(2, 400))}
    for size in (400, 2):
        for plot in (plots.pairs, plots.ranks):
            assert "fixed" in words_in(plot({name: values[:, :size] for name, values in draws.items()}))


def test_weights_have_errors_and_places(modal):
    ax = plots.mode_weights(modal)
    low, high = np.array(ax.collections[0].get_segments())[..., 1].T
    assert (np.abs((low + high) / 2 - [0.6, 0.3, 0.1]) < 2.5 * (high - low) / 2).all() and (
        high - low < 0.05
    ).all()
    assert ax.get_xticklabels()[2].get_text() == "2\n(0, -12)" and "theta[1], theta[2]" in ax.get_xlabel()


def test_ranks_show_the_one_chain_in_many_that_is_apart():
    draws = np.random.default_rng(SEED).normal(size=(100, 300, 1)) + 9 * (np.arange(100) == 77)[:, None, None]
    (ax,) = plots.ranks(draws)
    place = [text.get_text() for text in ax.get_yticklabels()].index("77")
    heights = ax.patches[place].get_data().values - place
    assert heights[-1] > 0 and not heights[:-1].any()


@pytest.mark.parametrize("width", [1.0, 0.5])
def test_calibration_is_flat_only_for_the_right_width(modal, width):
    rng = np.random.default_rng(SEED)
    results = [dataclasses.replace(modal, draws=width * rng.normal(size=(2, 100, 1))) for _ in range(300)]
    (ax,) = plots.calibration(results, rng.normal(size=(300, 1)))
    counts = ax.patches[1].get_data().values
    assert counts.sum() == 300 and (np.abs(counts - 30).max() < 5 * 27**0.5) == (width == 1)


def outlines(x, y, level=0.95):
    """The closed or open pieces of one contour."""
    lines = plots.pairs({"x": x[None], "y": y[None]}, levels=[level])[1, 0].collections[1]
    path = lines.get_paths()[0]
    return np.split(path.vertices, np.flatnonzero(path.codes == path.MOVETO)[1:])


def test_contours_stop_at_a_wall_and_meet_it_squarely():
    x, y = np.random.default_rng(SEED).normal(size=(2, 3000))
    (line,) = outlines(np.abs(x), y, 0.68)
    # The region is half a disc, whose radius is 1.51.
    assert line[:, 0].min() >= 0
    np.testing.assert_allclose(np.hypot(*line.T), 1.51, atol=0.3)


def test_a_thin_ring_has_an_inner_and_an_outer_contour_and_no_specks():
    rng = np.random.default_rng(SEED)
    angles, radii = rng.uniform(0, 2 * np.pi, 3000), rng.normal(1, 0.02, 3000)
    pieces = outlines(radii * np.cos(angles), radii * np.sin(angles))
    distances = np.hypot(*np.concatenate(pieces).T)
    # The outer one is in arcs where it meets the edges of the draws.
    assert min(np.ptp(piece, axis=0).max() for piece in pieces) > 0.5
    assert 0.85 < distances.min() < 0.98 < 1.02 < distances.max() < 1.15


def test_a_phase_at_its_seam_is_shown_and_summarised_whole(tmp_path):
    def logdensity_fn(p):
        return 25 * jax.numpy.cos(p["phase"] - 0.1) - p["x"] ** 2 / 2

    support = {
        "bounds": ({"phase": 0, "x": None}, {"phase": 2 * np.pi, "x": None}),
        "periodic": {"phase": True, "x": False},
    }
    jaxscout.sample(SEED, logdensity_fn, {"phase": 1, "x": 0}, **support).save(tmp_path / "result")
    result = jaxscout.Result.load(tmp_path / "result")
    row = result.summary()["phase"]
    assert result.draws["phase"].max() > 6 and abs(row["mean"] - 0.1) < 5 * row["mcse_mean"] < 0.03
    assert abs(row["sd"] - 0.2) < 0.02 and f"{row['sd']:.3g}"[:4] in str(result)
    ax = plots.pairs(result, truths={"phase": 6.2})[1, 0]
    assert np.ptp(ax.get_xlim()) < 2 and np.isclose(ax.lines[0].get_xdata()[0], 6.2 - 2 * np.pi)
