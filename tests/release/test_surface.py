"""A program written against a release keeps working. The pinned files are never regenerated."""

import json

import jax
import numpy as np
import pytest

import jaxscout
from jaxscout.__main__ import main
from tests.helpers import ROOT, SEED
from tests.release.surface import parameters, surface

PINNED = sorted((ROOT / "tests" / "fixtures").glob("surface.*.json"))
# Each has its upgrade step in the changelog.
UPGRADED = ("jaxscout.LowRankAtlas", "jaxscout.adaptation.AtlasAdaptationInfo", "jaxscout.benchmark.nutpie")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, current):
    """The ways in which a call that `released` accepted could now fail, or mean something else."""
    now = {name: (index, kind, default) for index, (name, kind, default) in enumerate(current)}
    for index, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [kind for _, kind, _ in current]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and now[name][:2] != (index, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    for name in now.keys() - {name for name, _, _ in released}:
        if now[name][2] is None and not now[name][1].startswith("VAR_"):
            yield f"{name} is new, and required"


@pytest.mark.quick
@pytest.mark.parametrize("path", PINNED, ids=lambda path: path.stem)
def test_every_released_name_accepts_the_same_calls(path):
    current = surface()
    for name, released in json.loads(path.read_text()).items():
        if upgraded := next((each for each in UPGRADED if name.startswith(each)), None):
            assert f"`{upgraded.split('.')[-1]}`" in (ROOT / "CHANGELOG.md").read_text()
            continue
        assert name in current
        assert not list(breaks(released.get("parameters", []), current[name].get("parameters", []))), name
        # Programs unpack tuples, so even a further field would break them.
        assert released.get("tuple") == current[name].get("tuple"), name


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, new=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=5, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new, and required"),
    ],
)
def test_a_break_is_seen(changed, words):
    found = list(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed)))
    assert found == ([words] if words else [])


def normal(x):
    return -x @ x / 2


TUNING = {"atlas", "step_size", "num_leapfrog_steps", "num_jumps", "num_local_moves", "local_every"}
SCOUTING = {"bank", "inverse_temperature", "scout_scale", "swap_every"}
slow = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
@pytest.mark.parametrize(
    ("method", "dim", "num_chains", "swaps", "kept"),
    [
        ("atlas", 2, 512, False, TUNING),
        pytest.param("atlas", 4, 512, False, TUNING, marks=slow),
        pytest.param("atlas", 5, 512, False, TUNING, marks=slow),
        pytest.param("atlas", 16, 512, False, TUNING, marks=slow),
        pytest.param("atlas", 17, 256, False, TUNING, marks=slow),
        pytest.param("atlas", 201, 256, False, TUNING, marks=slow),
        ("rwm", 2, 16, False, set()),
        ("scout_finite", 2, 16, True, SCOUTING),
        pytest.param("dm", 2, 16, False, set(), marks=slow),
        pytest.param("dm_finite", 2, 16, False, {"bank"}, marks=slow),
        pytest.param("scout", 2, 16, True, set(), marks=slow),
        pytest.param("adaptive_rwm", 2, 16, False, set(), marks=slow),
        pytest.param("mala", 2, 16, False, set(), marks=slow),
        pytest.param("parallel_tempering", 2, 16, True, set(), marks=slow),
    ],
)
def test_a_call_that_gives_its_draws_keeps_its_shape(method, dim, num_chains, swaps, kept):
    result, shape = (
        jaxscout.sample(SEED, normal, np.zeros(dim), method=method, num_draws=50),
        (num_chains, 50),
    )
    assert result.draws.shape == (*shape, dim)
    names = (
        ["logdensity", "is_accepted", "is_nan"] + ["is_swapped"] * swaps + ["diverging"] * (method == "atlas")
    )
    assert jax.tree.map(np.shape, result.stats) == dict.fromkeys(names, shape)
    assert set(result.parameters) == kept
    if method == "atlas":
        assert result.modes[0].location.shape == (dim,) and isinstance(result.log_evidence_se, float)
        jaxscout.atlas(normal, **result.parameters)
    else:
        assert result.modes is result.log_evidence is result.log_evidence_se is None


@pytest.mark.parametrize(
    ("dim", "num_chains", "num_charts"), [(2, 512, 256), (17, 256, 256), (100, 256, 104)]
)
def test_the_adaptation_keeps_its_shapes(dim, num_chains, num_charts):
    (states, kept), _ = jax.eval_shape(
        jaxscout.atlas_adaptation(normal).run, jax.random.key(0), np.zeros(dim)
    )
    assert states.position.shape == (num_chains, dim) and set(kept) == TUNING
    assert kept["atlas"].choleskys.shape == (num_charts, dim, dim)


def test_wide_and_tempered_adaptations_keep_their_shapes():
    (states, kept), _ = jax.eval_shape(
        jaxscout.atlas_adaptation(normal).run, jax.random.key(0), np.zeros(300)
    )
    assert states.position.shape == (256, 300) and set(kept) == TUNING
    assert isinstance(kept["atlas"], jaxscout.LowRankAtlas)
    assert kept["atlas"].factors.directions.shape == (16, 32, 300)
    (states, kept), info = jax.eval_shape(
        jaxscout.ladder_adaptation(normal).run, jax.random.key(0), np.zeros(3)
    )
    assert states.replicas.shape == (64, 15, 3) and set(kept) == {"ladder", "num_leapfrog_steps"}
    assert kept["ladder"].factors.shape == (16, 3, 3) and info.swap_rates.shape == (16,)


@pytest.mark.parametrize(("target_ess", "num_chains"), [(400, 4), (1500, 16), (5000, 64)])
def test_given_draws_keep_their_chains_under_a_target(target_ess, num_chains):
    result = jaxscout.sample(SEED, normal, np.zeros(2), target_ess=target_ess, num_draws=1000)
    assert len(result.draws) == num_chains


def test_the_command_keeps_its_flags(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    assert all(flag in text for flag in ("TARGET", "--method", "--plot", "--seed"))
