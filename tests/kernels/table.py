"""One table of kernels, for the contract, invariance and export tests. Add a new kernel here."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxscout
from jaxscout._map.conditional import Conditional, Features
from jaxscout._map.layers import Reparameterisation, Skew
from jaxscout._numerics.low_rank import LowRank
from jaxscout._storage.older_layers import Cosines, Rescaling, Rotation, Straightening


def uneven_bank(dim):
    """Factors that differ severalfold between neighbours, so that the Hastings term matters."""
    rng = np.random.default_rng(0)
    shapes = np.tril(rng.normal(0, 0.3, (12, dim, dim)), -1) + np.eye(dim)
    sizes = rng.permutation(np.geomspace(0.3, 2.5, 12))[:, None, None]
    return jaxscout.Bank(jnp.asarray(rng.normal(0, 2, (12, dim))), jnp.asarray(shapes * sizes))


def poor_atlas(dim):
    """Misplaced charts, with weights that do not sum to 1 and an unused one among them."""
    bank = uneven_bank(dim)
    return jaxscout.Atlas(jnp.array([3.0, 0.0, 0.5, 1.0, 2.0]), bank.anchors[:5], bank.choleskys[:5], 3.0)


def poor_low_rank_atlas(dim):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(5, dim, 1)))[0].mT
    parts = rng.uniform(0.5, 2, (5, dim)), directions, np.array([[0.4], [1], [2], [1.5], [0.6]])
    return jaxscout.LowRankAtlas(*poor_atlas(dim)[:2], LowRank(*map(jnp.asarray, parts)), 3.0)


def poor_ladder(dim):
    """With an off-centre reference, uneven steps, and strides that are not symmetric."""
    bank = uneven_bank(dim)
    strides = jnp.broadcast_to(1 + bank.anchors.T, (3, dim, 12))
    return jaxscout.Ladder(
        jnp.array([1, 0.6, 0.3]), jnp.full(dim, 0.5), jnp.full(dim, 1.5), bank.choleskys[:3] / 2, strides
    )


def _atlas(**options):
    return lambda fn, dim: jaxscout.atlas(fn, poor_atlas(dim), **options)


EXACT = {
    "rwm": lambda fn, dim: jaxscout.rwm(fn),
    "mala": lambda fn, dim: jaxscout.mala(fn, 0.4),
    "dm_finite": lambda fn, dim: jaxscout.dm_finite(fn, uneven_bank(dim)),
    "scout_finite": lambda fn, dim: jaxscout.scout_finite(
        fn, uneven_bank(dim), inverse_temperature=0.3, swap_every=2
    ),
    "scout_around_mala": lambda fn, dim: jaxscout.with_scout(
        fn, jaxscout.mala(fn, 0.4), inverse_temperature=0.3, swap_every=2
    ),
    "tempering_random": lambda fn, dim: jaxscout.parallel_tempering(fn, inverse_temperatures=[1, 0.6, 0.3]),
    "tempering_even_odd": lambda fn, dim: jaxscout.parallel_tempering(
        fn, inverse_temperatures=[1, 0.6, 0.3], swaps="even_odd"
    ),
    "atlas": _atlas(local_every=2),
    "atlas_low_rank": lambda fn, dim: jaxscout.atlas(
        fn, poor_low_rank_atlas(dim), num_jumps=2, local_every=3
    ),
    "ladder": lambda fn, dim: jaxscout.ladder(
        fn, poor_ladder(dim), num_leapfrog_steps=2, atlas=poor_atlas(dim)
    ),
}
MOVES = {"atlas_jump": _atlas(num_local_moves=0), "atlas_local": _atlas(num_jumps=0)}
ADAPTIVE = {
    "dm": lambda fn, dim: jaxscout.dm(fn, initial_scale=1.0),
    "dm_adam": lambda fn, dim: jaxscout.dm(
        fn, initial_scale=1.0, optimizer=optax.adam(0.01), shrink_on_rejection=0.9
    ),
    "scout": lambda fn, dim: jaxscout.scout(fn, initial_scale=1.0, swap_every=2),
    "adaptive_rwm": lambda fn, dim: jaxscout.adaptive_rwm(fn),
}
KERNELS = EXACT | ADAPTIVE


def poor_map():
    """Every kind of layer, on four coordinates, with numbers that suit no target."""
    rng, pair = np.random.default_rng(0), np.int32([2, 3])
    basis = np.array([[1.1, 0.4], [-0.5, 0.8]])

    def small(*shape):
        return 0.3 * rng.normal(size=shape)

    layers = (
        Straightening(np.int32([1]), np.array([0.2])),
        Rotation(pair, small(2), basis, np.linalg.inv(basis), np.linalg.slogdet(basis)[1]),
        Rescaling(
            small(4),
            pair,
            small(5, 2),
            np.int32([0]),
            small(5, 2, 1),
            np.int32([[1, 0]]),
            small(5, 1, 2),
            np.ones(2),
        ),
        Cosines(pair),
        Conditional(
            np.int32([[2, 3], [1, 1]]),
            np.int32([0, 1, 2]),
            np.int32([[0], [0]]),
            small(2, 1),
            Features(
                np.int32([[0]]),
                np.array([[[0.6], [-0.3]]]),
                small(1, 2),
                np.int32([[0, 0, 0, 6], [0, 0, 5, 7], [0, 1, 4, 10]]),
            ),
            0.5
            * small(2, 2, 5, 4)
            * np.array([[[1, 1, 1, 0, 0], [1, 1, 1, 1, 0]], [[1, 1, 1, 0, 0], [0] * 5]])[..., None],
        ),
        Skew(np.int32([0]), *np.array([[0.3], [0.8], [1.2], [-0.4]])),
    )
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float32 if leaf.dtype == float else None), Reparameterisation(layers)
    )
