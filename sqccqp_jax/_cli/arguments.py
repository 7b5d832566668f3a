"""The grammar of the command line."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from .._native import library

DEMO = Path(__file__).with_name("demo")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        try:
            print(f"sqccqp {__version__}\n{library.description()}")
        except ValueError as error:
            parser.error(str(error))
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="sqccqp",
        description="Solve stochastic convex programs of any number of stages from SMPS, MPS and QPS files.",
        epilog="Exit codes: 0 solved, 1 not solved, 2 bad input.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the version, and whether CPU kernels are in use"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[argparse.ArgumentParser], None]) -> Any:
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        for add in (*groups, _add_display):
            add(subparser)
        return subparser

    command("solve", "solve a model and print the decision", _add_model, _add_solver, _add_solution)
    command("info", "describe a model without solving it", _add_model)
    command("analyze", "report risk, EVPI, VSS and confidence intervals", _add_model, _add_solver, _add_analysis)
    demo = command("demo", "solve a built-in power system with quadratic line losses", _add_solver, _add_solution)
    demo.set_defaults(paths=[DEMO], relax=False, max_scenarios=None, first_stage=None)

    arguments = parser.parse_args(argv)
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    needs = dict.fromkeys(("seed", "latin_hypercube", "replications", "confidence"), "sample") | {"weight": "cvar"}
    for name, needed in needs.items():
        if name in given and needed not in given:
            commands.choices[arguments.command].error(f"--{name.replace('_', '-')} needs --{needed}")
    return arguments


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="PATH", help="an SMPS folder, any of its files, or an MPS or QPS file")
    add("--relax", action="store_true", help="take integer variables as continuous")
    add(
        "--first-stage",
        action="append",
        metavar="PATTERN",
        help="split an extensive form at the columns so named, as in 'build_*' (may be repeated)",
    )
    add("--max-scenarios", type=_COUNT, metavar="N", help="the most scenarios to list or draw (default: by model size)")


def _add_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--sample", type=_sample, metavar="N", help="draw N scenarios, or as in 10x5x2 each stage's children of a node")
    add("--seed", type=_SEED, metavar="S", help="the seed of the draws (default: 0)")
    add("--latin-hypercube", action="store_true", help="stratify the draws, for less variance than Monte Carlo")
    add("--tol", type=_FRACTION, help="the relative tolerance (default: 1e-8)")
    add("--max-iter", type=_ITERATIONS, metavar="N", help="the limit on iterations")
    add("-v", "--verbose", action="store_true", help="show each iteration, which large problems do anyway")


def _add_solution(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=_output, metavar="FILE", help="write the full solution as .json or .csv")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--replications", type=_REPLICATIONS, metavar="M", help="the samples behind the intervals (default: 10)")
    add("--confidence", type=_FRACTION, metavar="P", help="the confidence of the intervals (default: 0.95)")
    add("--cvar", type=_FRACTION, metavar="LEVEL", help="also find the decision that guards the worst 1 - LEVEL")
    add("--weight", type=_WEIGHT, metavar="W", help="the weight of CVaR against the mean (default: 0.5)")


def _add_display(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _number(convert: Callable[[str], Any], allows: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def checked(text: str) -> Any:
        try:
            value = convert(text)
        except ValueError:
            value = math.nan
        if not allows(value):
            raise argparse.ArgumentTypeError(f"expected {wanted}, found {text!r}")
        return value

    return checked


_COUNT = _number(int, lambda n: n >= 1, "a whole number from 1")
_REPLICATIONS = _number(int, lambda n: 2 <= n <= 10**6, "a whole number from 2 to 1000000")
_ITERATIONS = _number(int, lambda n: 1 <= n <= 10**6, "a whole number from 1 to 1000000")
_SEED = _number(int, lambda n: 0 <= n < 2**63, "a whole number from 0 to 2^63 - 1")
_FRACTION = _number(float, lambda p: 0 < p < 1, "a number above 0 and below 1")
_WEIGHT = _number(float, lambda w: 0 <= w <= 1, "a number from 0 to 1")


def _sample(text: str) -> int | tuple[int, ...]:
    return tuple(map(_COUNT, text.split("x"))) if "x" in text else _COUNT(text)


def _output(text: str) -> Path:
    # A solve can be long, so what would stop the writing is caught before it.
    path = Path(text)
    if path.suffix.lower() not in (".json", ".csv"):
        raise argparse.ArgumentTypeError(f"{text!r} must end in .json or .csv")
    try:
        usable = path.parent.is_dir() and not path.is_dir()
    except OSError:
        usable = False
    if not usable:
        raise argparse.ArgumentTypeError(f"{text!r} must be a file in a folder that exists")
    if not os.access(Path(os.path.realpath(path)).parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{text!r} leads to a folder that cannot be written to")
    return path
