"""What a running plan asks of its Python process, by way of `cpp/host.cc`: to take a report, and whether to stop."""

import atexit
import ctypes
import functools
import itertools
import math
import signal
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import library
from .nodes import GREATEST_WIDTH
from .views import Shape

_listeners: dict[int, Callable[[int, int, int], object]] = {}
_numbers = itertools.count()


def register(listen: Callable[[np.ndarray], object], dtype: np.dtype, batch: Shape, shape: Shape) -> int:
    """The number by which a plan reports a message of this shape, whose last axis is a chunk's.

    The listener gets the messages of the whole batch, with zeros for the members that are not reporting.
    """

    def hear(first: int, members: int, address: int) -> None:
        chunk = np.frombuffer(ctypes.string_at(address, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
        lanes = np.array([lane for lane in range(GREATEST_WIDTH) if members >> lane & 1])
        messages = np.zeros((math.prod(batch), *shape[:-1]), dtype)
        messages[first + lanes] = np.moveaxis(chunk, -1, 0)[lanes % shape[-1]]
        listen(messages.reshape(batch + shape[:-1]))

    _listeners[number := next(_numbers)] = hear
    return number


@ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint64, ctypes.c_void_p)
def _listen(number: int, *chunk: Any) -> bool:
    try:
        _listeners[number](*chunk)
    except KeyboardInterrupt:
        return False
    except Exception:  # It cannot pass through the library.
        traceback.print_exc()
        return False
    return True


@ctypes.CFUNCTYPE(ctypes.c_bool)
def _is_stopping() -> bool:
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


@functools.cache
def connect() -> None:
    library.function("sqccqp_connect")(_listen, _is_stopping)
    atexit.register(library.function("sqccqp_connect"), None, None)
