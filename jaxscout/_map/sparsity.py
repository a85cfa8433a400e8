"""Which coordinates are coupled, from differences of the gradient; and an order of elimination."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxscout._density.host import Density
from jaxscout._map.probing import Draws, random_signs, score_changes
from jaxscout._plan.reparameterisation import LARGEST_FRONT, MOST_HUBS, PROBE_STEP

# The probes that test all groups of coordinates at once. Up to eight times as many go one at a time.
_NUM_COLOURS = 128
# Tests of the single coordinates that remain, each of which leaves a share of the false couplings.
_NUM_REPEATS = 4
# The last few coordinates make one block, which saves the time of several layers.
_LAST_BLOCK = 16


def _responses(
    rng: np.random.Generator, density: Density, draw: Draws, widths: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """(d, colour): the sizes of the partial correlations with all of a colour. Those of -1 stay still."""
    # Steps of one length could cancel exactly.
    lengths = PROBE_STEP * widths * rng.uniform(0.5, 1.5, widths.shape) * random_signs(rng, widths)
    steps = lengths * (colours[:, None] == np.arange(colours.max() + 1))
    changes = score_changes(density, draw.take(np.zeros(steps.shape[1], int)), steps)
    sizes = np.abs(np.nan_to_num(changes * widths)) / PROBE_STEP
    return sizes * (sizes > 100 * np.finfo(widths.dtype).eps)


def find_couplings(
    rng: np.random.Generator, density: Density, draw: Draws, widths: np.ndarray, rows: np.ndarray
) -> sparse.csr_array:
    """The sizes of the partial correlations among the `rows`, at one draw, as a symmetric matrix (d, d).

    Many coordinates are tested in groups, as in pooled screening. Each row keeps the groups that it responds
    to, and those are halved and tested again, so the probes grow with the logarithm of the dimension. A row
    with many neighbours responds to all. But they find it, and such rows are then probed among themselves.
    """
    dim, count = len(widths), len(rows)
    colours = np.full(dim, -1)
    if count <= 8 * _NUM_COLOURS:
        colours[rows] = np.arange(count)
        found = sparse.coo_array(_responses(rng, density, draw, widths, colours)[rows])
        matrix = sparse.csr_array((found.data, (rows[found.row], rows[found.col])), (dim, dim))
        return matrix.maximum(matrix.T)
    shifts = range((count // _NUM_COLOURS).bit_length(), -_NUM_REPEATS, -1)
    row, group, sizes, is_crowded = rows, 0 * rows, np.ones(count), np.zeros(dim, bool)
    for shift in shifts:
        groups = np.arange(count) >> max(shift, 0)
        painted = rng.permutation(groups[-1] + 1) % _NUM_COLOURS
        colours[rows] = painted[groups]
        responses = _responses(rng, density, draw, widths, colours)
        if shift == shifts[0]:
            row, group = np.nonzero(responses[rows][:, painted])
            row = rows[row]
        elif shift >= 0:
            row, group = np.tile(row, 2), np.minimum(np.append(2 * group, 2 * group + 1), groups[-1])
        found = responses[row, painted[group]]
        sizes = found if shift >= 0 else np.minimum(sizes, found)
        is_crowded |= np.count_nonzero(responses, axis=1) > 0.4 * _NUM_COLOURS
        row, group, sizes = (field[(sizes > 0) & ~is_crowded[row]] for field in (row, group, sizes))
    matrix, crowded = sparse.csr_array((sizes, (row, rows[group])), (dim, dim)), rows[is_crowded[rows]]
    # Between two rows that were both followed, a true coupling shows from either side.
    toward_crowded = matrix @ sparse.diags_array(1.0 * is_crowded)
    matrix = matrix.minimum(matrix.T).maximum(toward_crowded.maximum(toward_crowded.T))
    if 1 < len(crowded) < count * 0.9:
        return matrix.maximum(find_couplings(rng, density, draw, widths, crowded))
    return matrix


class Level(NamedTuple):
    """Blocks that are independent given their `parents` and `hubs`. Each is a row, filled up with -1."""

    members: np.ndarray
    parents: np.ndarray
    hubs: np.ndarray

    @property
    def size(self) -> int:
        """Of the largest block, with its parents."""
        return self.members.shape[1] + self.parents.shape[1]


def _listed(matrix: sparse.csr_array, names: np.ndarray) -> np.ndarray:
    """For each row, the `names` of the columns where it is not zero."""
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    lists = np.full((len(counts), counts.max(initial=0)), -1)
    lists[np.arange(lists.shape[1]) < counts[:, None]] = names[matrix.indices]
    return lists


def _next_blocks(graph: sparse.csr_array) -> np.ndarray:
    """Labels for blocks of few neighbours each, no two of which touch; and -1 for those that must wait.

    Each coordinate joins the highest in rank of its neighbours, and waits if it borders on a higher block.
    Ranks are the bits of the index reversed, so a series is cut evenly, as in cyclic reduction.
    """
    degrees, places = np.diff(graph.indptr), np.arange(graph.shape[0])
    is_low = degrees <= 2 * np.quantile(degrees, 0.1)
    ranks: Any = 1 + sum((~(places + 1) >> bit & 1) * 0.5**bit for bit in range(len(places).bit_length()))

    def highest_neighbour(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat((values * is_low)[graph.indices], graph.indptr[:-1])

    labels = highest_neighbour(ranks)
    is_taken = is_low & (highest_neighbour(labels) == labels)
    # A few large blocks would make all the others as large, with fillers.
    _, blocks, sizes = np.unique(labels[is_taken], return_inverse=True, return_counts=True)
    is_taken[is_taken] = sizes[blocks] <= 4 * np.quantile(sizes, 0.5, method="higher")
    blocks = np.full(len(places), -1)
    blocks[is_taken] = np.unique(labels[is_taken], return_inverse=True)[1]
    return blocks


def eliminate(is_coupled: sparse.csr_array, latents: np.ndarray, hubs: np.ndarray) -> list[Level] | None:
    """The levels, from the leaves up; or None if a block with its parents would exceed `LARGEST_FRONT`.

    This is multiple minimum degree (Liu, 1985). Eliminating a block couples its neighbours with each other,
    and with its hubs.
    """
    graph = is_coupled[latents][:, latents] + sparse.eye_array(len(latents), dtype=bool)
    to_hubs, levels = is_coupled[latents][:, hubs], list[Level]()
    whole = Level(latents[None], latents[None, :0], hubs[None])
    while len(latents):
        is_last = levels and len(latents) <= _LAST_BLOCK
        blocks = np.zeros(len(latents), int) if is_last else _next_blocks(graph)
        taken, left = np.flatnonzero(blocks >= 0), np.flatnonzero(blocks < 0)
        shape = blocks.max() + 1, len(blocks)
        members = sparse.csr_array((blocks[taken] >= 0, (blocks[taken], taken)), shape)
        parents, own_hubs = (members @ graph)[:, left], members @ to_hubs
        levels.append(
            Level(_listed(members, latents), _listed(parents, latents[left]), _listed(own_hubs, hubs))
        )
        if levels[-1].size > LARGEST_FRONT or levels[-1].hubs.shape[1] > MOST_HUBS:
            return None
        graph = sparse.csr_array(graph[left][:, left] + parents.T @ parents)
        latents, to_hubs = latents[left], sparse.csr_array(to_hubs[left] + parents.T @ own_hubs)
    if (
        len(levels) > 1
        and max(level.size for level in levels) >= 2 / 3 * whole.size
        and whole.size <= LARGEST_FRONT
        and len(hubs) <= MOST_HUBS
    ):
        return [whole]
    return levels
