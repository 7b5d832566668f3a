"""An order of elimination for a large graph: nested dissection, by METIS (Karypis and Kumar, 1998).

Where METIS is not installed, SuperLU's multiple minimum degree (Liu, 1985) stands in, at several times the fill.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

_FEW_NODES = 3_000
"""SuperLU orders any graph of so few in about a second."""
_WIDE_GAP, _EVEN_DEGREES = 0.15, 10
"""The spectral gap of an expander, and how far its largest degree may exceed the mean. A mesh has a gap near 0.01."""
_WALK_STEPS = 60


def turns(adjacency: sp.csr_array) -> Int[np.ndarray, "nodes"]:
    """When to eliminate each node."""
    try:
        import pymetis
    except ImportError:
        return _by_minimum_degree(adjacency)
    if not adjacency.nnz:
        return np.arange(adjacency.shape[0])
    adjacency.sort_indices()
    starts, neighbours = (part.astype(pymetis.zero_copy_dtype()) for part in (adjacency.indptr, adjacency.indices))
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))[1])


def _by_minimum_degree(adjacency: sp.csr_array) -> Int[np.ndarray, "nodes"]:
    """On a graph without small separators it takes minutes and saves little. Such a part goes last, by its degrees."""
    turn, separable = adjacency.shape[0] + np.diff(adjacency.indptr), ~_expander(adjacency)
    if count := separable.sum():
        # SciPy gives the order only with a factorisation. An incomplete one, which drops every entry, costs nothing.
        matrix = sp.csc_matrix(adjacency[separable][:, separable] + 1e9 * sp.eye_array(count))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        turn[separable] = sp.linalg.spilu(matrix, 1, 1, **options).perm_c
    return turn


def _expander(adjacency: sp.csr_array) -> Bool[np.ndarray, "nodes"]:
    """The large components on which a random walk mixes fast. By Cheeger's inequality, every cut of them is large."""
    found, degrees = np.zeros(adjacency.shape[0], bool), np.diff(adjacency.indptr)
    _, labels = sp.csgraph.connected_components(adjacency, directed=False)
    for label in np.flatnonzero(np.bincount(labels) > _FEW_NODES):
        inside = labels == label
        part, degree, wave = adjacency[inside][:, inside], degrees[inside], np.sin(np.arange(inside.sum()) ** 2.0)
        for _ in range(_WALK_STEPS):
            wave -= np.average(wave, weights=degree)
            wave /= np.sqrt(wave @ (degree * wave))
            pulled = part @ wave
            gap, wave = 1 - wave @ pulled, wave + pulled / degree
        found[inside] = gap > _WIDE_GAP and degree.max() <= _EVEN_DEGREES * degree.mean()
    return found
