"""Finding and loading the compiled kernels, which an installation without a compiler lacks.

It imports no JAX, so that `sqccqp --version` is quick.
"""

import ctypes
import functools
import importlib.metadata
import os
from pathlib import Path
from typing import Any, NamedTuple

SWITCH = "SQCCQP_KERNELS"
"""The environment variable that turns the kernels `off`, or names the widest instruction set to use."""

_VECTOR_BYTES = {"off": 0, "0": 0, "baseline": 16, "avx2": 32, "avx512": 64}
_HERE = Path(__file__).parent


class _Loaded(NamedTuple):
    description: str
    vector_bytes: int = 0
    library: Any = None


def vector_bytes() -> int:
    """The width of the vectors in use, or 0 if the kernels are not."""
    return _load().vector_bytes


def description() -> str:
    return _load().description


def function(name: str) -> Any:
    return getattr(_load().library, name)


@functools.cache
def _load() -> _Loaded:
    asked = os.environ.get(SWITCH, "").lower() or "avx512"
    if asked not in _VECTOR_BYTES:
        raise ValueError(f"{SWITCH} must be off, baseline, avx2 or avx512, got {asked!r}")
    if not _VECTOR_BYTES[asked]:
        return _Loaded(f"JAX only: {SWITCH} turns the CPU kernels off")
    path = _find()
    if path is None:
        return _Loaded("JAX only: the CPU kernels were not built")
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return _Loaded(f"JAX only: the CPU kernels do not load: {error}")
    width = min(library.sqccqp_vector_bytes(), _VECTOR_BYTES[asked])
    name = next(name for name, size in _VECTOR_BYTES.items() if size == width)
    return _Loaded(f"CPU kernels: {name}", width, library)


def _find() -> Path | None:
    """A build of these very sources: this package's own or, when it is imported from a checkout, an installed one."""
    folders = [_HERE / "built"]
    for installed in importlib.metadata.distributions(name="sqccqp_jax"):
        folders.append(Path(str(installed.locate_file("sqccqp_jax/_native/built"))))
    sources = _sources(_HERE / "cpp")
    return next((f / "kernels.so" for f in folders if (f / "kernels.so").exists() and _sources(f) == sources), None)


def _sources(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for pattern in ("*.h", "*.cc") for path in folder.glob(pattern)}
