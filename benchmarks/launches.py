"""Counting the kernel launches and the host's waits in a program that XLA compiled for a GPU.

Its text shows each launch, and the length of each loop that has a fixed one. The other loops are
named while they are traced, and their turns are counted in a run of the same program on the CPU.
A branch counts as its longest side.
"""

import collections
import contextlib
import functools
import itertools
import re
import zlib
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "async-done"}
"""Instructions that launch nothing."""


class Cost(NamedTuple):
    launches: int
    waits: int


@contextlib.contextmanager
def named_loops(counted=False):
    """Yields how often each loop was (name, "begun") and (name, "turned"), if they are counted."""
    counts, while_loop, fori_loop = collections.Counter(), jax.lax.while_loop, jax.lax.fori_loop
    methods = itertools.count()

    def noted(key, function):
        def call(state):
            if counted:
                jax.debug.callback(lambda: counts.update([key]))
            return function(state)

        return call

    def named_while(test, body, state):
        kind = [getattr(body, "func", body).__qualname__, *map(np.shape, jax.tree.leaves(state))]
        if kind[0].endswith("add_tile"):  # each method has one, and they differ within alone
            kind.append(next(methods))
        name = f"loop{zlib.crc32(repr(kind).encode())}"
        with jax.named_scope(name):
            noted((name, "begun"), id)(state)
            return while_loop(test, noted((name, "turned"), body), state)

    def named_fori(low, high, body, state):
        if not isinstance(high, jax.core.Tracer):
            return fori_loop(low, high, body, state)
        turn = functools.wraps(body)(lambda both: (both[0] + 1, body(*both)))
        return named_while(lambda both: both[0] < high, turn, (low, state))[1]

    jax.clear_caches()
    with mock.patch.multiple(jax.lax, while_loop=named_while, fori_loop=named_fori):
        yield counts
        jax.effects_barrier()


def cost_of(text, counts):
    """Of one run of the compiled `text`, with the `counts` of `named_loops`."""
    pattern = r"^(ENTRY )?%(\S+) \(.*?\{$(.*?)^\}"
    found = re.findall(pattern, text, re.MULTILINE | re.DOTALL)
    lines = {name: body.strip().splitlines() for _, name, body in found}
    open_ended = collections.defaultdict(list)

    def called(line, *roles):
        names = " ".join(re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|\S+)", line))
        return [own_cost(name) for name in re.findall(r"%([\w.\-]+)", names)]

    def of_instruction(line):
        opcode = re.search(r" = .*? ([a-z][\w-]*)\(", line)[1]
        if opcode == "conditional":
            sides = called(line, "branch_computations", "true_computation", "false_computation")
            return np.max(sides, axis=0) + np.array([0, 1])
        if opcode == "call":
            return sum(called(line, "to_apply"))
        if opcode != "while":
            return np.array([opcode not in FREE, 0])
        if turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(turns[1]) * sum(called(line, "body"))
        name = re.findall(r"loop\d+", re.search(r'op_name="(.*?)"', line)[1])[-1]
        open_ended[name].append([*called(line, "body"), *called(line, "condition")])
        return np.zeros(2, int)

    @functools.cache
    def own_cost(computation):
        """Without its open-ended loops."""
        return sum(map(of_instruction, lines[computation]))

    total = own_cost(next(name for is_entry, name, _ in found if is_entry))
    for name, copies in open_ended.items():
        body, test = np.max(copies, axis=0)
        turns, tests = counts[name, "turned"], counts[name, "turned"] + counts[name, "begun"]
        total = total + turns * body + tests * (test + np.array([0, 1]))
    return Cost(*map(int, total))
