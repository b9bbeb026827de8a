"""Match a batch of partial assignments against many conflicts, on the host.

The conflicts form a trie, walked once for 64 domains at a time with a bit for each. A subtree
is skipped once every domain contradicts its prefix or lacks two of its literals, so the cost
follows the conflicts that are nearly met and not how many are stored.
"""

from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu.matrix import allocating

CLEAR, UNIT, CONFLICT = range(3)


class Trie(NamedTuple):
    """Nodes in preorder. A code is `2 * variable` for true and one more for false."""

    code: np.ndarray
    depth: np.ndarray
    after: np.ndarray  # the first node outside this one's subtree
    final: np.ndarray  # a conflict ends here


@allocating
def build_trie(conflicts: np.ndarray) -> Trie:
    """From sorted rows of codes, padded with -1. Extensions of another row are dropped."""
    size, width = (conflicts >= 0).sum(), conflicts.shape[1]
    code, depth = np.empty(size, np.int32), np.empty(size, np.int32)
    after, final = np.empty(size, np.int32), np.zeros(size, np.bool_)
    path, length, nodes = np.empty(width, np.int64), 0, 0
    for row in conflicts:
        shared = 0
        while shared < length and code[path[shared]] == row[shared]:
            shared += 1
        if length and shared == length:
            continue
        for level in range(shared, length):
            after[path[level]] = nodes
        length = shared
        while length < width and row[length] >= 0:
            code[nodes], depth[nodes], path[length] = row[length], length, nodes
            nodes, length = nodes + 1, length + 1
        final[nodes - 1] = True
    for level in range(length):
        after[path[level]] = nodes
    return Trie(code[:nodes], depth[:nodes], after[:nodes], final[:nodes])


@allocating
def screen(trie: Trie, assignments: np.ndarray) -> np.ndarray:
    """`CLEAR`, `UNIT` or `CONFLICT` for each row of (domains, variables) in {-1, 0, 1}."""
    domains, variables = assignments.shape
    status, zero = np.zeros(domains, np.int8), np.uint64(0)
    holds = np.empty(2 * variables, np.uint64)
    met, nearly = np.zeros(variables + 2, np.uint64), np.zeros(variables + 2, np.uint64)
    for first in range(0, domains, 64):
        count = min(64, domains - first)
        holds[:] = zero
        for lane in range(count):
            for variable in range(variables):
                value = assignments[first + lane, variable]
                holds[2 * variable + (value < 0)] |= np.uint64(value != 0) << np.uint64(lane)
        met[0], conflict, unit, node = ~zero >> np.uint64(64 - count), zero, zero, 0
        while node < len(trie.code):
            code, level = trie.code[node], trie.depth[node]
            unset = ~(holds[code] | holds[code ^ 1])
            whole = met[level] & holds[code]
            short = (nearly[level] & holds[code]) | (met[level] & unset)
            if trie.final[node]:
                conflict, unit = conflict | whole, unit | short
            met[level + 1], nearly[level + 1] = whole, short
            node = node + 1 if whole | short else trie.after[node]
        for lane in range(count):
            bit = np.uint64(1) << np.uint64(lane)
            status[first + lane] = CONFLICT if conflict & bit else UNIT if unit & bit else CLEAR
    return status
