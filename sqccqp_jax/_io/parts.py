"""Finds the scenarios of an extensive form: the parts into which its columns fall without the first stage."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse import csgraph

MOST_JOINING = 100
"""The most rows that may join the scenarios. Each is as costly as a first-stage column."""
_ROWS_PER_JOINING = 10
"""About one row in so many may join them, since any model falls apart without its rows."""
_LARGEST_SHARE = 0.75
"""A model with more than this share of its columns in one part is better solved whole."""
_PEER = 2 / 3
"""Parts are alike if one has more than this share of the other's columns."""

Labels = Int[np.ndarray, "columns"]


def find_parts(
    links: sp.csr_array, stems: Int[np.ndarray, "linear"]
) -> tuple[Labels, Bool[np.ndarray, "links"]] | None:
    """The part of each column and the fewest links found to join the parts, or None if the model holds together.

    Args:
        links: For each row, cone or product, the columns in it.
        stems: The kind of name that each linear row has. These are the first links, and alone may join parts.
    """
    joining, labels = np.zeros(links.shape[0], bool), components(links)
    if not is_even(np.bincount(labels)):
        found = [rows for suspects in _suspects(links, stems) if (rows := _joining(links, suspects)) is not None]
        if found:
            joining[min(found, key=len)] = True
            return components(links[~joining]), joining
    return (labels, joining) if np.bincount(labels).max() <= _LARGEST_SHARE * labels.size else None


def components(links: sp.csr_array) -> Labels:
    """Numbers the sets of columns that links hold together, in the order of their first columns."""
    lengths = np.diff(links.indptr)
    leaders = links.indices[np.repeat(links.indptr[:-1], lengths)]
    graph = sp.csr_array((np.ones(links.nnz), (leaders, links.indices)), (links.shape[1],) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def is_even(sizes: Int[np.ndarray, "parts"]) -> bool:
    """Whether the largest part has a peer, as scenarios do. One that is two of them together has none."""
    return int(np.count_nonzero(sizes > _PEER * sizes.max())) > 1


def as_scenarios(labels: Labels, stems: Int[np.ndarray, "columns"]) -> Labels:
    """Gathers the small parts, since every scenario is padded to the size of the largest."""
    sizes = np.bincount(labels)
    is_small = 2 * sizes <= sizes.max()
    small, count = np.flatnonzero(is_small), np.count_nonzero(~is_small)
    scenario = np.cumsum(~is_small) - 1
    if count > 1 and small.size % count == 0:
        # Each scenario seems to have the same loose pieces, so those of one name are dealt out in turn.
        names = stems[np.unique(labels, return_index=True)[1][small]]
        scenario[small[np.argsort(names, kind="stable")]] = np.arange(small.size) % count
        return scenario[labels]
    load, room = 0, int(sizes.max())
    for part in small:
        if load + sizes[part] > room:
            count, load = count + 1, 0
        scenario[part], load = count, load + sizes[part]
    if 2 * load <= room and count > 1:
        scenario[scenario == count] = np.bincount(scenario, sizes)[:count].argmin()
    return scenario[labels]


def _suspects(links: sp.csr_array, stems: Int[np.ndarray, "linear"]) -> list[Int[np.ndarray, "few"]]:
    """Guesses at the rows that join scenarios: those of a name or a length that few others share, and the longest."""
    lengths = np.diff(links.indptr)[: stems.size]
    most = min(MOST_JOINING, 1 + np.count_nonzero(lengths) // _ROWS_PER_JOINING)
    longest = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > 1)]
    rarest = [longest[np.argsort(np.bincount(kind)[kind[longest]], kind="stable")] for kind in (stems, lengths)]
    return [guess[:most] for guess in (*rarest, longest)]


def _joining(links: sp.csr_array, suspects: Int[np.ndarray, "few"]) -> list[int] | None:
    """Takes suspects out in turn until the parts are even, then puts back those that can be."""
    pieces = components(links[~np.isin(np.arange(links.shape[0]), suspects)])
    sizes, among = np.bincount(pieces), links[suspects]
    among = sp.csr_array((among.data, pieces[among.indices], among.indptr), (suspects.size, sizes.size))

    def falls_apart(without: Bool[np.ndarray, "few"]) -> bool:
        return is_even(np.bincount(components(among[~without]), sizes))

    rank = np.arange(suspects.size)
    out = next((rank <= last for last in rank if falls_apart(rank <= last)), None)
    if out is None:
        return None
    for each in np.flatnonzero(out):
        out[each] = not falls_apart(out & (rank != each))
    return suspects[out].tolist()
