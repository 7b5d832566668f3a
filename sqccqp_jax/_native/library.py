"""Finding and loading the compiled kernels, which an installation without a compiler lacks.

It imports JAX only to register them, so that `sqccqp --version` is quick.
"""

import ctypes
import functools
import importlib.metadata
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

SWITCH = "SQCCQP_KERNELS"
"""The environment variable that turns the kernels `off`, or names the widest instruction set to use."""

TARGET = "sqccqp_run_plan"

_VECTOR_BYTES = {"off": 0, "0": 0, "baseline": 16, "avx2": 32, "avx512": 64}
_HERE = Path(__file__).parent
_BUILD = "On Linux or macOS, install GCC or Clang, and then this package again with pip's --no-cache-dir"


class _Loaded(NamedTuple):
    description: str
    vector_bytes: int = 0
    library: Any = None
    jaxlib: str = ""
    """The version that it was built against."""
    remedy: str = ""
    """If it is missing, and not by choice."""


def vector_bytes() -> int:
    """The width of the vectors in use, or 0 if the kernels are not."""
    return _load().vector_bytes


def description() -> str:
    loaded = _load()
    return (loaded if loaded.jaxlib == importlib.metadata.version("jaxlib") else _registered()).description


@functools.cache
def register() -> bool:
    """Whether XLA can now call the kernels. If they were wanted and it cannot, this says why, once."""
    found = _registered()
    if found.remedy:
        logging.getLogger("sqccqp_jax").warning(
            f"sqccqp_jax: {found.description}. So each new problem takes seconds to compile, and solves are slower. "
            f"{found.remedy}. Or set {SWITCH}=off to silence this."
        )
    return found.library is not None


def function(name: str) -> Any:
    return getattr(_load().library, name)


@functools.cache
def _registered() -> _Loaded:
    if (loaded := _load()).library is None:
        return loaded
    import jax

    jax.devices()  # Until the back ends have started, a refusal would be put off, and then stop them.
    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(function(TARGET)), platform="cpu")
    except jax.errors.JaxRuntimeError:
        cause = f"JAX only: this jaxlib refuses the CPU kernels, which were built against jaxlib {loaded.jaxlib}"
        remedy = "With scikit-build-core installed, build the package again with pip's --no-build-isolation"
        return _Loaded(cause, remedy=remedy)
    return loaded


@functools.cache
def _load() -> _Loaded:
    asked = os.environ.get(SWITCH, "").lower() or "avx512"
    if asked not in _VECTOR_BYTES:
        raise ValueError(f"{SWITCH} must be off, baseline, avx2 or avx512, got {asked!r}")
    if not _VECTOR_BYTES[asked]:
        return _Loaded(f"JAX only: {SWITCH} turns the CPU kernels off")
    path = _find()
    if path is None:
        return _Loaded("JAX only: the CPU kernels were not built", remedy=_BUILD)
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return _Loaded(f"JAX only: the CPU kernels do not load: {error}", remedy=_BUILD)
    width = min(library.sqccqp_vector_bytes(), _VECTOR_BYTES[asked])
    name = next(name for name, size in _VECTOR_BYTES.items() if size == width)
    return _Loaded(f"CPU kernels: {name}", width, library, path.with_name("jaxlib.txt").read_text())


def _find() -> Path | None:
    """A build of these very sources: this package's own or, when it is imported from a checkout, an installed one."""
    folders = [_HERE / "built"]
    for installed in importlib.metadata.distributions(name="sqccqp_jax"):
        folders.append(Path(str(installed.locate_file("sqccqp_jax/_native/built"))))
    sources = _sources(_HERE / "cpp")
    return next((f / "kernels.so" for f in folders if (f / "kernels.so").exists() and _sources(f) == sources), None)


def _sources(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for pattern in ("*.h", "*.cc") for path in folder.glob(pattern)}
