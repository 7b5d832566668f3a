"""All that a layer works out once it knows its tree, and the stage at which each value is revealed."""

import functools
from collections.abc import Sequence

import numpy as np

from .._solution import Solution
from .._solve import solve_silently
from .._tree import Branching
from ._conflicts import Relaxation
from ._conic import ConicForm
from ._copies import with_copies
from ._data import Filler
from ._model import Model
from ._nodes import Nodes
from ._quadratic import with_quadratic_rows
from ._reader import Reader
from ._scoring import Scorer
from ._staging import split
from ._template import Layout
from ._values import Values


class Plan:
    """Each part is built when it is first needed.

    An analysis fixes the root's variables, or lets them see the future. It needs a bare root: one with no auxiliary
    variable, for which a user has no value, and no mean of a random cost, which would hide that cost's scenarios.
    """

    def __init__(
        self, model: Model, form: ConicForm, revealed: tuple[int, ...], parents: Sequence[Branching], bare_root: bool
    ) -> None:
        inputs = np.repeat(np.array(revealed, int), np.array([each.size for each in model.parameters], int))
        form, staging = with_quadratic_rows(form, split(model, form, inputs, bare_root))
        form, staging = with_copies(form, staging, inputs, average_root=not bare_root)
        self._model, self._revealed = model, revealed
        self._layout = Layout(form, staging, inputs, Nodes(parents), model.sparse)

    @functools.cached_property
    def fill(self) -> Filler:
        return Filler(self._model, self._layout)

    @functools.cached_property
    def read(self) -> Reader:
        return Reader(self._model, self._layout, self._revealed)

    @functools.cached_property
    def score(self) -> Scorer:
        return Scorer(self._model, self._layout)

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._model, self._layout, self._revealed)

    def least_violation(self, values: Values) -> Solution:
        # Probabilities do not change what is feasible, unless a constraint is in expectation.
        values = values if self._model.in_expectation else values._replace(probabilities=None)
        return solve_silently(self._fill_relaxation(values))[0]

    @functools.cached_property
    def _fill_relaxation(self) -> Filler:
        return Filler(self._model, self.relaxation.layout)
