"""Match a batch of partial assignments against many conflicts, on the host.

The conflicts form a trie, walked once for 64 domains at a time with a bit for each. A subtree
is skipped once every domain contradicts its prefix or lacks two of its literals, so the cost
follows the conflicts that are nearly met and not how many are stored.

A code is `2 * variable` for true, and one more for false.
"""

from typing import NamedTuple

import numpy as np

from incbab_kernels.cpu.matrix import allocating, kernel

_LANES = 64


class Trie(NamedTuple):
    """Nodes in preorder. Each path from depth 0 to a leaf is a conflict."""

    code: np.ndarray
    depth: np.ndarray
    after: np.ndarray  # the first node outside this one's subtree


@kernel
def _group(codes: np.ndarray, starts: np.ndarray, rows: np.ndarray, depth: int) -> tuple[int, bool]:
    """Put first the rows that agree with the first at `depth`: how many, and does one end there?"""
    code = codes[starts[rows[0]] + depth]
    count = 0
    ends = False
    for i, row in enumerate(rows):
        if codes[starts[row] + depth] == code:
            rows[i] = rows[count]
            rows[count] = row
            count = count + 1
            ends = ends or starts[row + 1] - starts[row] == depth + 1
    return count, ends


@kernel
def _close(trie: Trie, node: int, end: int) -> int:
    """Finish the subtree `node : end`, and give its end, which resolution may bring forward."""
    trie.after[node] = end
    child = node + 1
    while child < end:
        other = trie.after[child]
        while trie.after[child] == child + 1 and other < end:
            if trie.after[other] == other + 1 and trie.code[other] == trie.code[child] ^ 1:
                trie.after[node] = node + 1  # impossible with a variable either way
                return node + 1
            other = trie.after[other]
        child = trie.after[child]
    return end


@allocating
def build_trie(codes: np.ndarray, starts: np.ndarray, variables: int) -> Trie:
    """From conflicts `codes[starts[i] : starts[i + 1]]`.

    With literals in the order of their splits, this is the search tree whose leaves they are. Two
    leaves that differ in one sign merge, so a finished subtree becomes one short conflict.
    Extensions of a conflict are dropped.
    """
    size = len(codes)
    trie = Trie(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int32))
    path = np.empty(variables, np.int64)
    waiting = [(np.arange(len(starts) - 1), 0)]
    length = 0
    nodes = 0
    while waiting:
        rows, depth = waiting.pop()
        for level in range(length - 1, depth - 1, -1):
            nodes = _close(trie, path[level], nodes)
        count, ends = _group(codes, starts, rows, depth)
        trie.code[nodes] = codes[starts[rows[0]] + depth]
        trie.depth[nodes] = depth
        path[depth] = nodes
        length = depth + 1
        nodes = nodes + 1
        if count < len(rows):
            waiting.append((rows[count:], depth))
        if not ends:
            waiting.append((rows[:count], depth + 1))
    for level in range(length - 1, -1, -1):
        nodes = _close(trie, path[level], nodes)
    return Trie(trie.code[:nodes].copy(), trie.depth[:nodes].copy(), trie.after[:nodes].copy())


@kernel
def _walk(trie: Trie, holds: np.ndarray, lanes: int, forced: np.ndarray, state: np.ndarray) -> int:
    """The `lanes` that meet a conflict. Where one is a literal short, its negation is `forced`."""
    # Each is indexed by depth.
    met = state[0]
    nearly = state[1]
    path = state[2]
    met[0] = lanes
    nearly[0] = 0
    conflict = 0
    node = 0
    while node < len(trie.code):
        code = trie.code[node]
        level = trie.depth[node]
        whole = met[level] & holds[code]
        short = (nearly[level] & holds[code]) | (met[level] & ~(holds[code] | holds[code ^ 1]))
        met[level + 1] = whole
        nearly[level + 1] = short
        path[level] = code
        if trie.after[node] == node + 1:
            conflict |= whole
            for own in path[: level + 1 if short else 0]:
                forced[own ^ 1] |= short & ~holds[own]
        node = node + 1 if whole | short else trie.after[node]
    return conflict


@kernel
def _as_bits(block: np.ndarray, columns: np.ndarray, holds: np.ndarray, work: np.ndarray) -> None:
    """For each code, the rows of `block` in which it holds. `work` is (2, a row's length)."""
    true = work[0]
    false = work[1]
    for column in range(len(true)):
        true[column] = false[column] = 0
    for lane in range(len(block)):
        for column in range(len(true)):
            true[column] |= np.int64(block[lane, column] > 0) << lane
            false[column] |= np.int64(block[lane, column] < 0) << lane
    for variable, column in enumerate(columns):
        holds[2 * variable] = true[column]
        holds[2 * variable + 1] = false[column]


@allocating
def propagate(trie: Trie, assignments: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Extend rows in {-1, 0, 1} by unit propagation, and say which meet a conflict.

    `columns` (variables,) says where in a row each variable is.
    """
    domains = len(assignments)
    variables = len(columns)
    refuted = np.zeros(domains, np.bool_)
    state = np.empty((3, variables + 1), np.int64)
    holds = np.empty(2 * variables, np.int64)
    forced = np.zeros(2 * variables, np.int64)
    by_column = np.empty((2, assignments.shape[1]), np.int64)
    for first in range(0, domains, _LANES):
        block = assignments[first : first + _LANES]
        conflict = 0
        _as_bits(block, columns, holds, by_column)
        lanes = -1 if len(block) == _LANES else (1 << len(block)) - 1
        while lanes:
            conflict |= _walk(trie, holds, lanes, forced, state)
            lanes = 0
            for code in np.flatnonzero(forced):
                holds[code] |= forced[code]
                conflict |= holds[code] & holds[code ^ 1]
                for lane in range(len(block)):
                    if forced[code] >> lane & 1:
                        block[lane, columns[code >> 1]] = 1 - 2 * (code & 1)
                lanes = lanes | forced[code]
                forced[code] = 0
            lanes &= ~conflict
        for lane in range(len(block)):
            refuted[first + lane] = conflict >> lane & 1
    return refuted


@allocating
def coverage(trie: Trie, assignment: np.ndarray) -> float:
    """At least the share of an assignment's completions that meet a conflict."""
    share = np.ones(len(assignment) + 1)
    total = 0.0
    node = 0
    while node < len(trie.code):
        code = trie.code[node]
        level = trie.depth[node]
        chance = (1 + assignment[code >> 1] * (1 - 2 * (code & 1))) / 2
        share[level + 1] = chance * share[level]
        total += share[level + 1] * (trie.after[node] == node + 1)
        node = node + 1 if chance else trie.after[node]
    return total
