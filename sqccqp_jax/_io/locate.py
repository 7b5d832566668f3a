"""Finds the files of a model from a folder, or from any of them."""

from collections.abc import Sequence
from pathlib import Path

from .text import ReadError

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps", ".qps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_SMPS_CORE = (".cor", ".core")


def locate(paths: Sequence[Path]) -> dict[str, Path]:
    """The path of each role: "core", and for an SMPS model also "time" and "stoch"."""
    try:
        for path in paths:
            path.stat()
        if len(paths) == 1 and paths[0].is_dir():
            return _complete({}, paths[0])
        given: dict[str, Path] = {}
        for path in paths:
            role = _role(path) or "core"
            if given.setdefault(role, path) != path:
                raise ReadError(f"a model has one {role} file, and {given[role]} is given too", path)
        return _complete(given, paths[0].parent)
    except OSError as error:
        raise ReadError(f"cannot be read ({error.strerror})", Path(error.filename or paths[0])) from None


def _complete(given: dict[str, Path], folder: Path) -> dict[str, Path]:
    files = sorted(path for path in folder.iterdir() if _role(path) and path.name[0] != "." and path.is_file())
    found = {role: [path for path in files if _role(path) == role] for role in _EXTENSIONS}
    # An MPS file beside a .cor file is another model, often the extensive form.
    found["core"] = [path for path in found["core"] if _extension(path) in _SMPS_CORE] or found["core"]

    stems = {_stem(path) for path in given.values()}
    core = given.get("core") or _choose("core", found["core"], stems, folder)
    if given.keys() <= {"core"} and _stands_alone(core, found):
        return {"core": core}
    others = {role: given.get(role) or _choose(role, found[role], stems, folder) for role in ("time", "stoch")}
    return {"core": core, **others}


def _stands_alone(core: Path, found: dict[str, list[Path]]) -> bool:
    if _extension(core) in _SMPS_CORE:
        return False
    companions = found["time"] + found["stoch"]
    if core not in found["core"] or not companions:
        return True
    return len(found["core"]) > 1 and _stem(core) not in map(_stem, companions)


def _choose(role: str, candidates: list[Path], stems: set[str], folder: Path) -> Path:
    candidates = [path for path in candidates if _stem(path) in stems] or candidates
    if not candidates:
        raise ReadError(f"the {role} file ({', '.join(_EXTENSIONS[role])}) is missing", folder)
    if len(candidates) > 1:
        names = ", ".join(path.name for path in candidates[:6]) + ", ..." * (len(candidates) > 6)
        raise ReadError(f"the {role} file is ambiguous ({names}); give the path of the one to use", folder)
    return candidates[0]


def _plain(path: Path) -> Path:
    return Path(path.name.lower().removesuffix(".gz"))


def _stem(path: Path) -> str:
    return _plain(path).stem


def _extension(path: Path) -> str:
    return _plain(path).suffix


def _role(path: Path) -> str | None:
    return next((role for role, extensions in _EXTENSIONS.items() if _extension(path) in extensions), None)
