"""The ratio of two densities' integrals, by bridge sampling (Meng and Wong, 1996)."""

from jaxscout._arrays import sigmoid
from jaxscout._backend import while_loop, xp
from jaxscout.base import Numeric

_LEAST_OVERLAP = 1e-30
_TOLERANCE, _MAX_TURNS = 1e-3, 30


def overlaps(at_draws: Numeric, at_proposals: Numeric, guess: Numeric) -> tuple[Numeric, Numeric]:
    """From ``log p - log q`` at draws of p and of q. The log of their means' ratio is the guess's error."""
    return sigmoid(guess - at_draws), sigmoid(at_proposals - guess)


def solve_bridge(at_draws: Numeric, at_proposals: Numeric) -> tuple[Numeric, Numeric]:
    """The log ratio and the mean overlap, along the last axis. NaN marks a proposal that was not drawn."""
    was_drawn = ~xp.isnan(at_proposals)
    at_proposals, num_drawn = (
        xp.where(was_drawn, at_proposals, -xp.inf),
        xp.maximum(was_drawn.sum(axis=-1), 1),
    )

    def improve(carry: tuple[Numeric, ...]) -> tuple[Numeric, ...]:
        guess, _, _, turn = carry
        back, forth = overlaps(at_draws, at_proposals, guess[..., None])
        back = xp.maximum(back.mean(axis=-1), _LEAST_OVERLAP)
        forth = xp.maximum(forth.sum(axis=-1) / num_drawn, _LEAST_OVERLAP)
        # Where the two barely overlap both means move with the guess, and a whole step would overshoot.
        change = xp.log(forth / back) / xp.maximum(2 - back - forth, 1)
        return (guess + change).astype(guess.dtype), xp.minimum(back, forth), xp.abs(change).max(), turn + 1

    guess = xp.asarray(xp.median(at_draws[..., :: max(at_draws.shape[-1] // 256, 1)], axis=-1))
    start = guess, xp.zeros_like(guess), xp.ones((), guess.dtype), 0
    return while_loop(lambda carry: (carry[2] > _TOLERANCE) & (carry[3] < _MAX_TURNS), improve, start)[:2]
