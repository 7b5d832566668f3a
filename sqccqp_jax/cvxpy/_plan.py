"""All that a layer works out once it knows which parameters are random, and how many scenarios there are."""

import functools

import numpy as np

from ._conflicts import Relaxation
from ._conic import ConicForm
from ._data import Filler
from ._model import Model
from ._quadratic import with_quadratic_rows
from ._reader import Reader
from ._staging import split
from ._template import Layout


class Plan:
    """Each part is built when it is first needed."""

    def __init__(self, model: Model, form: ConicForm, random: tuple[bool, ...], count: int | None) -> None:
        inputs = np.repeat(np.array(random, bool), np.array([each.size for each in model.parameters], int))
        self._model, self._random, self._count = model, random, count
        self._layout = Layout(*with_quadratic_rows(form, split(model, form, inputs)), inputs, model.sparse)

    @functools.cached_property
    def fill(self) -> Filler:
        return Filler(self._model, self._layout, self._random, self._count)

    @functools.cached_property
    def read(self) -> Reader:
        return Reader(self._model, self._layout, self._random)

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._model, self._layout, self._random)

    @functools.cached_property
    def fill_relaxation(self) -> Filler:
        return Filler(self._model, self.relaxation.layout, self._random, self._count)
