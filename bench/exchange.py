"""What crosses between devices in a sharded solve, read from the compiled program."""

import collections
import math
import re

import jax

import sqccqp_jax as sq

from .families import random_qcqp
from .timing import print_table

_COLLECTIVE = re.compile(r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")
_ARRAY = re.compile(r"([a-z]+)(\d*)\[([\d,]*)\]")


def collectives(program):
    """The kind, the depth of loops around it and the bytes of each collective in a compiled program's text."""
    for line in program.splitlines():
        if found := _COLLECTIVE.search(line):
            arrays = _ARRAY.findall(found[1])
            size = sum(
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for _, bits, shape in arrays
            )
            yield found[2], line.count("while/body"), size


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.sharding.Mesh(jax.devices("cpu"), ("scenarios",))
    places = ("Once a solve", "Once a run", "Each iteration, at most", "Each refinement")
    rows = []
    for K, n1 in ((400, 10), (4000, 10), (400, 100)):
        problem = random_qcqp(K, n1, 8, 1, 3, 2)
        program = jax.jit(lambda data: sq.solve(data, mesh=mesh)).lower(problem).compile().as_text()
        by_depth = collections.defaultdict(list)
        for kind, depth, size in collectives(program):
            assert kind == "all-reduce"
            by_depth[depth].append(size)
        rows.append([K, n1, *(f"{sum(by_depth[depth]):,} B in {len(by_depth[depth])}" for depth in range(len(places)))])
    print_table(["K", "n1", *places], rows)


if __name__ == "__main__":
    main()
