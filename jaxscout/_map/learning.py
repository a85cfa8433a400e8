"""Learning a reparameterisation from draws: a family at a time, from the bottom of a hierarchy up."""

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.density import mapped
from jaxscout._map.family import fit_family
from jaxscout._map.layers import Layer, Reparameterisation
from jaxscout._map.parents import Parents
from jaxscout._map.probing import Draws
from jaxscout._map.scales import find_scales
from jaxscout._map.skew import fit_skew
from jaxscout._plan.reparameterisation import LEAST_INFLUENCE, MAX_FAMILIES, MAX_SCALES, VISIBLE_GAIN


def _next_family(scales: Parents, spreads: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """The largest whose members are no scales of others that still wait for a layer.

    Those that were scales of an earlier family keep apart from the rest, since no rotation suits both.
    """
    effects, is_used, dim = scales.effects(spreads), scales.slopes != 0, len(spreads)
    is_common = is_used & (np.bincount(scales.indices[is_used], minlength=dim) > 1)[scales.indices]
    leading = scales.indices[np.arange(dim), np.argmax(effects * is_common, axis=1)]
    # Those with only scales of their own make up one family.
    families = 2 * np.where(is_common.any(axis=1), leading, dim) + is_scale
    is_waiting = is_used.any(axis=1) & (
        np.bincount(families, effects.sum(axis=1))[families] > LEAST_INFLUENCE
    )
    is_ready = is_waiting & ~np.isin(np.arange(dim), scales.indices[is_used & is_waiting[:, None]])
    return np.flatnonzero(is_ready & (families == np.bincount(families[is_ready], minlength=1).argmax()))


def _gain(before: Draws, after: Draws, children: np.ndarray, scales: Parents) -> float:
    """The fall in the scales' stiffness, less what their children keep. Many scales add up more noise.

    A child that stays stiff owes its spread to something other than its width. Dividing by that width then
    makes a funnel where there was none.
    """
    used = scales.used
    fall = before.joint_stiffness(used) - after.joint_stiffness(used)
    return fall / max(len(used) / MAX_SCALES, 1) ** 0.5 - max(np.mean(after.stiffness[children]), 0)


def _useful_alone(rotation: tuple[Layer, ...], held_out: Draws, members: np.ndarray) -> tuple[Layer, ...]:
    """Even with no rescaling, a rotation may do what a low-rank metric cannot."""
    falls = held_out.stiffness - held_out.through(Reparameterisation(rotation)).stiffness
    return rotation if falls[members].mean() > VISIBLE_GAIN else ()


def learn_reparameterisation(
    rng: np.random.Generator, density: Density, draws: Draws, held_out: Draws
) -> Reparameterisation:
    """A family's layers are kept only if they make its scales visibly less stiff at the `held_out` draws."""
    is_line = np.ones(len(draws.points), bool) if density.periods is None else density.periods == 0
    scales = find_scales(rng, density, draws, is_line)
    layers: tuple[Layer, ...] = ()
    is_scale, is_done = np.zeros_like(is_line), np.zeros_like(is_line)
    for _ in range(MAX_FAMILIES):
        spreads = draws.points.std(axis=1) * is_line
        if not scales.slopes.size or not len(members := _next_family(scales, spreads, is_scale)):
            break
        theirs = scales.take(members).offered().strongest(spreads, MAX_SCALES)
        new, is_centre = fit_family(
            rng, mapped(density, Reparameterisation(layers)), draws, members, theirs, spreads
        )
        children = members[~is_centre]
        is_done[children] = True
        is_kept = _gain(held_out, held_out.through(Reparameterisation(new)), children, theirs) > VISIBLE_GAIN
        kept = Reparameterisation(new if is_kept else _useful_alone(new[:-1], held_out, members))
        layers, draws, held_out = layers + kept.layers, draws.through(kept), held_out.through(kept)
        if is_kept:
            # With one level out of the way, the next shows more clearly.
            is_scale[theirs.used] = True
            scales = find_scales(rng, mapped(density, Reparameterisation(layers)), draws, is_line)
        is_open = ~is_done[:, None] & ~is_done[scales.indices]
        if not is_kept:
            # A centre may still be the child of another scale.
            is_open[members] &= scales.indices[members] != theirs.indices[:, :1]
        scales = scales.where(is_open)
    if not is_scale.any():
        return Reparameterisation()
    skew = fit_skew(rng, mapped(density, Reparameterisation(layers)), draws, np.flatnonzero(is_scale))
    return Reparameterisation(layers if skew is None else (*layers, skew))
