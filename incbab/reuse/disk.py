"""`--cache DIR`: proofs, conflicts and witnesses in SQLite, shared between runs and processes.

Nothing read here is believed for where it was found. Each entry carries a digest that binds it
to the graph. A record then passes the same refinement test as one in memory; a witness is replayed.

Format 1 has the same table, but its proofs came from a release that could round or inherit
unsoundly. They stay, under digests that nothing asks for. Its witnesses are still used.
"""

import contextlib
import hashlib
import json
import os
import sqlite3
import time
import warnings
from collections.abc import Iterator
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from incbab.errors import InputError
from incbab.network.graph import Graph
from incbab.network.load import Network
from incbab.network.nodes import Weights
from incbab.properties.query import Box
from incbab.reuse import encoding
from incbab.reuse.facts import Record
from incbab.reuse.memory import signature
from incbab_kernels import FUNCTIONS

FORMAT = 2
NAME = "cache.sqlite"
RECORD, WITNESS = 0, 1
_CONSULTED = {RECORD: 16, WITNESS: 256}  # of those whose keys match; a witness is quick to reject
_REPLAYED = 4  # witnesses for one problem: each costs a run of onnxruntime
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    graph BLOB, kind INTEGER, key BLOB, digest BLOB UNIQUE, body BLOB
);
CREATE INDEX IF NOT EXISTS by_graph ON records (graph, id);
CREATE TABLE IF NOT EXISTS format_1 AS SELECT coalesce(max(id), 0) AS last_id FROM records;
PRAGMA user_version = {FORMAT};
COMMIT;
"""


def _parts(matrix: csr_array) -> list[np.ndarray]:
    return [matrix.indptr.astype("<i8"), matrix.indices.astype("<i8"), matrix.data.astype("<f8")]


def _former_digest(network: Network) -> bytes:
    """What format 1 knew a network by."""
    assert network.graph
    digest, expansion = (
        hashlib.sha256(repr((network.inputs, network.graph.final)).encode()),
        network.expansion,
    )
    for kind, linear in expansion.maps if expansion else ():
        digest.update(repr((FUNCTIONS[kind].name.lower(), *map(int, linear.weight.shape))).encode())
        for part in (*_parts(linear.weight), linear.bias.astype("<f8")):
            digest.update(part.data)
    return digest.digest()


def _graph_digest(graph: Graph, former: bytes) -> bytes:
    """Of the graph, not of the file. `former` fixes how an expansion numbers its neurons."""
    digest, number = hashlib.sha256(former), {node: i for i, node in enumerate(graph.nodes)}
    for node in graph.nodes:
        facts: list[Any] = [type(node).__name__, [number.get(source) for source in node.sources]]
        for field in (field for field in fields(node)[1:] if not field.metadata):
            value = getattr(node, field.name)
            for part in value if isinstance(value, Weights) else [value]:
                if isinstance(part, np.ndarray):
                    digest.update(np.ascontiguousarray(part).data)
                    part = (part.dtype.str, part.shape)
                facts.append(part)
        digest.update(json.dumps(facts, default=str).encode())
    return digest.digest()


class _Keys:
    """The keys of one kind of record: a signature, then the width of the box it came from."""

    def __init__(self) -> None:
        self._rows, self._count = np.empty((0, 0)), 0

    def add(self, identifier: int, key: np.ndarray) -> None:
        if self._count == len(self._rows):
            self._rows = np.resize(self._rows, (2 * self._count + 64, 1 + len(key)))
        self._rows[self._count], self._count = (identifier, *key), self._count + 1

    def matching(self, box: Box, around: bool) -> list[int]:
        """Of the records around `box`, or else within it, those from the smallest boxes first."""
        if not self._count:
            return []
        rows, own = self._rows[: self._count], signature(box)
        rows = rows[(rows[:, 1:-1] >= own if around else rows[:, 1:-1] <= own).all(1)][::-1]
        return list(rows[np.argsort(rows[:, -1], kind="stable"), 0].astype(int).tolist())


class DiskCache:
    """Any trouble ends in a warning and a run without the cache, never in an exception."""

    def __init__(self, folder: Path, network: Network, limit_bytes: int) -> None:
        assert network.graph
        self._path, self._limit, self._inputs = folder / NAME, limit_bytes, network.inputs
        self._former = _former_digest(network)
        self._graph = _graph_digest(network.graph, self._former)
        # Releases that know no balls would take their records for boxes', and must not find them.
        self._balls = hashlib.sha256(self._graph + b"balls").digest()
        self._database: sqlite3.Connection | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be the cache's folder ({error.strerror})"
            ) from error
        with self._guarded():
            self._open()

    def _open(self) -> None:
        self._keys, self._newest, self._process = (_Keys(), _Keys()), 0, os.getpid()
        self._database = database = sqlite3.connect(
            self._path, timeout=5, isolation_level=None, check_same_thread=False
        )
        self._inode = self._path.stat().st_ino
        database.execute("PRAGMA synchronous = OFF")  # digests catch what a power cut tears
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            self._give_up(f"a newer incbab wrote it (format {version}), so it is left as it is")
            return
        if version < FORMAT:
            database.executescript(_SCHEMA)
        # Some models import differently now. Then any old witness of the right size is tried.
        old = "SELECT id, key FROM records, format_1 WHERE id <= last_id AND kind = ? AND"
        own = database.execute(f"{old} graph = ?", (WITNESS, self._former)).fetchall()
        sized = own or database.execute(f"{old} length(body) = ?", (WITNESS, 8 * self._inputs))
        for identifier, key in sized:
            self._keys[WITNESS].add(identifier, np.frombuffer(key, "<f8"))

    def _connection(self) -> sqlite3.Connection | None:
        """A forked child must not use its parent's."""
        if self._database is not None and self._process != os.getpid():
            with self._guarded():
                self._open()
        return self._database

    def _give_up(self, reason: str) -> None:
        warnings.warn(f"{self._path}: the cache is set aside: {reason}", stacklevel=2)
        if self._database:
            self._database.close()
        self._database = None

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 255
            if isinstance(error, OSError) or code not in (
                sqlite3.SQLITE_CORRUPT,
                sqlite3.SQLITE_NOTADB,
                sqlite3.SQLITE_ERROR,
            ):
                self._give_up(str(error))  # busy, full or read-only, but whole
                return
            aside = self._path.with_name(f"{NAME}.damaged-{time.time_ns()}")
            self._give_up(f"it is damaged ({error}), and is now {aside.name}")
            with contextlib.suppress(sqlite3.Error, OSError):
                if os.stat(self._path).st_ino == self._inode:  # unless another process was first
                    self._path.rename(aside)
                self._open()

    @staticmethod
    def _digest(graph: bytes, kind: int, body: bytes) -> bytes:
        return hashlib.sha256(graph + bytes([kind]) + body).digest()

    def _read(self, kind: int, box: Box) -> Iterator[bytes]:
        if (database := self._connection()) is None:
            return
        with self._guarded():
            fresh = "SELECT id, kind, key FROM records WHERE graph IN (?, ?) AND id > ? ORDER BY id"
            ours = (self._graph, self._balls)
            for identifier, own, key in database.execute(fresh, (*ours, self._newest)).fetchall():
                self._keys[own == WITNESS].add(identifier, np.frombuffer(key, "<f8"))
                self._newest = identifier
            for identifier in self._keys[kind].matching(box, around=kind == RECORD)[
                : _CONSULTED[kind]
            ]:
                record = "SELECT graph, digest, body FROM records WHERE id = ?"
                for graph, digest, body in database.execute(record, (identifier,)).fetchall():
                    # Anyone's witness is worth a replay, but a record must be this graph's.
                    if digest != self._digest(graph, kind, body) or not (
                        kind == WITNESS or graph in ours
                    ):
                        raise ValueError("a record does not match its digest")
                    yield body

    def _write(self, kind: int, place: Box, origin: Box, body: bytes) -> None:
        if (database := self._connection()) is None or len(body) > self._limit // 4:
            return
        key = (
            np.append(signature(place), (origin.upper - origin.lower).sum()).astype("<f8").tobytes()
        )
        with self._guarded(), database:
            database.execute("BEGIN IMMEDIATE")
            while self._used_bytes(database) + len(body) > 0.9 * self._limit:
                oldest = (
                    "DELETE FROM records WHERE id IN (SELECT id FROM records ORDER BY id LIMIT 8)"
                )
                if not database.execute(oldest).rowcount:
                    break
            insert = "INSERT OR IGNORE INTO records VALUES (NULL, ?, ?, ?, ?, ?)"
            graph = self._balls if place.ball else self._graph
            database.execute(insert, (graph, kind, key, self._digest(graph, kind, body), body))

    @staticmethod
    def _used_bytes(database: sqlite3.Connection) -> int:
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def records(self, box: Box) -> Iterator[Record]:
        """Some whose boxes may contain `box`, the smallest first."""
        return map(encoding.decode, self._read(RECORD, box))

    def witnesses(self, box: Box) -> Iterator[np.ndarray]:
        """Some that lie in `box`, those found in the smallest boxes first."""
        bodies = self._read(WITNESS, box.widened_for_rounding())
        points = (np.frombuffer(body, "<f8") for body in bodies)
        inside = (x for x in points if box.holds_rounded(x) and (not box.ball or box.ball.holds(x)))
        return islice(inside, _REPLAYED)

    def keep_record(self, record: Record) -> None:
        if body := encoding.encode(record):
            self._write(RECORD, record.problem.box, record.problem.box, body)

    def keep_witness(self, x: np.ndarray, box: Box) -> None:
        point = x.ravel().astype("<f8")
        self._write(WITNESS, Box(np.stack([point, point])), box, point.tobytes())
