"""`--cache DIR`: proofs, conflicts and witnesses in SQLite, shared between runs and processes.

Nothing read here is believed for where it was found. Each entry carries a digest that binds it
to the graph. A record then passes the same refinement test as one in memory; a witness is replayed.

Earlier formats have the same table, and their witnesses are all still used. Format 1's records are
not: they stay, under digests that nothing asks for. Those of formats 2 and 3 are used as `former`
allows, and their literals are given names.
"""

import contextlib
import hashlib
import os
import sqlite3
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.base.names import Names
from incbab.lemmas import encoding, former
from incbab.lemmas.lemma import ProvedCases, Record
from incbab.lemmas.memory import signature
from incbab.network.digests import expansion_digest, graph_digest, rooms_digest
from incbab.network.graph import Graph
from incbab.network.load import Network
from incbab.properties.region import Region

FORMAT = 4
NAME = "cache.sqlite"
RECORD = 0
WITNESS = 1
_CONSULTED = {RECORD: 16, WITNESS: 256}  # of those whose keys match; a witness is quick to reject
_REPLAYED = 4  # witnesses for one problem: each costs a run of onnxruntime
_WAIT_SHARE = 0.1  # for a lock, of the time that is left
_SHORTEST_WAIT = 0.1  # seconds: it lets a neighbour finish its write
_LONGEST_WAIT = 5.0  # seconds
_COLUMNS = ("id", "graph", "kind", "key", "digest", "body")
# `graph` is one of a network's `_Digests`, and `key` is as `_Keys` says. A witness's body is its
# input in float64, and a record's is in `encoding`. `earlier` says where older formats' rows end.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    graph BLOB, kind INTEGER, key BLOB, digest BLOB UNIQUE, body BLOB
);
CREATE INDEX IF NOT EXISTS by_graph ON records (graph, id);
CREATE TABLE IF NOT EXISTS earlier AS SELECT coalesce(max(id), 0) AS last_id FROM records;
PRAGMA user_version = {FORMAT};
COMMIT;
"""


# What an `unsat` covers on a large network, the strongest first. A small one always has the first.
_CLAIMS = ("float32", "model", "estimated")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the cache's folder ({error.strerror})") from error


def _records_digests(graph: Graph, claims: Sequence[str]) -> list[bytes]:
    function = graph_digest(graph, repr((graph.inputs, graph.final)).encode())
    return [rooms_digest(graph, function + f"format 4 {claim}".encode()) for claim in claims]


class _Digests:
    """What a network's entries are filed under."""

    def __init__(self, network: Network, arithmetic: str) -> None:
        graph = network.graph
        assert graph
        self.format_1 = expansion_digest(graph, network.expansion)
        self.witnesses = graph_digest(graph, self.format_1)  # in any arithmetic
        claim = "model" if arithmetic == "real" else arithmetic
        claims = _CLAIMS[: 1 if network.expansion else _CLAIMS.index(claim) + 1]
        self.records = _records_digests(graph, claims[::-1])  # its own, then the stronger ones
        # What was proved with room for rounding holds over the reals too.
        self.with_room = _records_digests(network.rounded, claims) if network.rounded else []
        self.format_3 = former.format_3_digest(network, arithmetic, self.witnesses)
        self.format_2 = former.format_2_digests(network, self.witnesses)

    def of(self, kind: int) -> tuple[bytes, ...]:
        """The first is the one to write."""
        if kind == WITNESS:
            return (self.witnesses,)
        return (*self.records, *self.with_room, self.format_3, *self.format_2)


class _Keys:
    """The keys of one kind of record: a signature, then the width of the box it came from."""

    def __init__(self) -> None:
        self._rows = np.empty((0, 0))
        self._count = 0

    def add(self, identifier: int, key: np.ndarray) -> None:
        if self._count == len(self._rows):
            self._rows = np.resize(self._rows, (2 * self._count + 64, 1 + len(key)))
        self._rows[self._count] = (identifier, *key)
        self._count = self._count + 1

    def matching(self, box: Region, around: bool) -> list[int]:
        """Of the records around `box`, or else within it, those from the smallest boxes first."""
        if not self._count:
            return []
        rows = self._rows[: self._count]
        own = signature(box)
        rows = rows[(rows[:, 1:-1] >= own if around else rows[:, 1:-1] <= own).all(1)][::-1]
        return list(rows[np.argsort(rows[:, -1], kind="stable"), 0].astype(int).tolist())


class DiskCache:
    """Any trouble ends in a warning and a run without the cache, never in an exception."""

    def __init__(self, folder: Path, network: Network, arithmetic: str, limit_bytes: int) -> None:
        assert network.graph
        self._path = folder / NAME
        self._limit = limit_bytes
        self._network = network
        self._graph = network.graph
        self._digests = _Digests(network, arithmetic)
        self._database: sqlite3.Connection | None = None
        self._process: int | None = None  # that has opened it, or tried to

    def _open(self, wait: float) -> None:
        self._keys = (_Keys(), _Keys())
        self._newest = [0, 0]
        self._process = os.getpid()
        self._database = database = sqlite3.connect(
            self._path, timeout=wait, isolation_level=None, check_same_thread=False
        )
        self._inode = self._path.stat().st_ino
        database.execute("PRAGMA synchronous = OFF")  # digests catch what a power cut tears
        (version,) = database.execute("PRAGMA user_version").fetchone()
        (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
        columns = tuple(row[1] for row in database.execute("PRAGMA table_info(records)"))
        if version > FORMAT:
            self._give_up(f"a newer incbab wrote it (format {version}), so it is left as it is")
        elif tables and columns != _COLUMNS:
            self._give_up("it is another program's database, so it is left as it is")
        else:
            if version < FORMAT:
                database.executescript(_SCHEMA)
            self._add_earlier_witnesses(database)

    def _add_earlier_witnesses(self, database: sqlite3.Connection) -> None:
        """Some models import differently now. Then any old witness of the right size is tried."""
        old = "SELECT id, key FROM records, earlier WHERE id <= last_id AND kind = ? AND"
        names = (self._digests.format_1, self._digests.witnesses)
        own = database.execute(f"{old} graph IN (?, ?)", (WITNESS, *names)).fetchall()
        size = 8 * self._graph.inputs
        for identifier, key in own or database.execute(f"{old} length(body) = ?", (WITNESS, size)):
            self._keys[WITNESS].add(identifier, np.frombuffer(key, "<f8"))
        (self._newest[WITNESS],) = database.execute("SELECT last_id FROM earlier").fetchone()

    def _connection(self, deadline: Deadline) -> sqlite3.Connection | None:
        """It is opened late, when the time to wait is known. A forked child opens its own."""
        wait = min(_LONGEST_WAIT, max(_SHORTEST_WAIT, _WAIT_SHARE * deadline.remaining))
        with self._guarded():
            if self._process is None or (self._database and self._process != os.getpid()):
                self._open(wait)
            if self._database:
                self._database.execute(f"PRAGMA busy_timeout = {int(1000 * wait)}")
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
                self._process = None

    @staticmethod
    def _digest(graph: bytes, kind: int, body: bytes) -> bytes:
        return hashlib.sha256(graph + bytes([kind]) + body).digest()

    def _read(self, kind: int, box: Region, deadline: Deadline) -> Iterator[tuple[bytes, bytes]]:
        """The names that entries are filed under, and their bodies."""
        if (database := self._connection(deadline)) is None:
            return
        names = self._digests.of(kind)
        with self._guarded():
            fresh = (
                f"SELECT id, key FROM records WHERE graph IN ({', '.join('?' * len(names))}) "
                "AND id > ? AND kind = ? ORDER BY id"
            )
            rows = database.execute(fresh, (*names, self._newest[kind], kind)).fetchall()
            for identifier, key in rows:
                self._keys[kind].add(identifier, np.frombuffer(key, "<f8"))
                self._newest[kind] = identifier
            matching = self._keys[kind].matching(box, around=kind == RECORD)
            for identifier in matching[: _CONSULTED[kind]]:
                record = "SELECT graph, digest, body FROM records WHERE id = ?"
                for graph, digest, body in database.execute(record, (identifier,)).fetchall():
                    # Anyone's witness is worth a replay, but a record must be this graph's.
                    is_ours = kind == WITNESS or graph in names
                    if digest != self._digest(graph, kind, body) or not is_ours:
                        raise ValueError("a record does not match its digest")
                    yield graph, body

    def _write(
        self, kind: int, place: Region, origin: Region, body: bytes, deadline: Deadline
    ) -> None:
        if (database := self._connection(deadline)) is None or len(body) > self._limit // 4:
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
            graph = self._digests.of(kind)[0]
            database.execute(insert, (graph, kind, key, self._digest(graph, kind, body), body))

    @staticmethod
    def _used_bytes(database: sqlite3.Connection) -> int:
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def records(self, box: Region, deadline: Deadline) -> Iterator[Record]:
        """Some whose boxes may contain `box`, the smallest first."""
        for name, body in self._read(RECORD, box, deadline):
            record = encoding.decode(body)
            if name in self._digests.records:
                yield record
            elif name in self._digests.with_room:
                yield record.only(ProvedCases)
            elif name == self._digests.format_3 or former.regions_are_untouched(
                self._graph, record
            ):
                yield former.with_names(record, self._former_names)

    @cached_property
    def _former_names(self) -> Names:
        return former.names_by_number(self._network)

    def witnesses(self, box: Region, deadline: Deadline) -> Iterator[np.ndarray]:
        """Some that lie in `box`, those found in the smallest boxes first."""
        entries = self._read(WITNESS, box.widened_for_rounding(), deadline)
        points = (np.frombuffer(body, "<f8") for _, body in entries)
        inside = (x for x in points if box.holds_rounded(x) and (not box.ball or box.ball.holds(x)))
        return islice(inside, _REPLAYED)

    def keep_record(self, record: Record, deadline: Deadline) -> None:
        if body := encoding.encode(record):
            self._write(RECORD, record.problem.region, record.problem.region, body, deadline)

    def keep_witness(self, x: np.ndarray, box: Region, deadline: Deadline) -> None:
        point = x.ravel().astype("<f8")
        self._write(WITNESS, Region(np.stack([point, point])), box, point.tobytes(), deadline)
