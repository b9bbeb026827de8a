"""Doing jobs, with the last few networks kept loaded."""

import gc
import io
import math
import time
from collections import OrderedDict
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from incbab.base.clock import Deadline
from incbab.base.errors import InputError, OutOfBudget
from incbab.base.options import Options
from incbab.network.load import Network, load_network
from incbab.properties.neighbourhood import Units
from incbab.properties.vnnlib.reader import load_query
from incbab.properties.witness import Witness, witness_text
from incbab.runs.instances import Instance
from incbab.runs.jobs import Batch, Fault, Job, Output
from incbab.runs.sources import as_recorded
from incbab.session import Session
from incbab.workflows.certify import Ladder, screen
from incbab.workflows.explain import explain
from incbab.workflows.prediction import Prediction
from incbab.workflows.radius import radius
from incbab.workflows.split import split
from incbab_check.__main__ import judge

# Networks kept loaded: memory against importing again. ACAS Xu's list cycles through 45.
_NETWORKS = 64
_NETWORK_BYTES = 256 << 20


def _saved(save: Any, *arrays: np.ndarray, **named: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


class Workbench:
    def __init__(self) -> None:
        self._networks: OrderedDict[Path, Network] = OrderedDict()
        self._sessions: dict[tuple[int, Options], Session] = {}  # of the latest network alone
        self._affinity = (Path(), -1)
        self._ladders: dict[tuple[Session, int], Ladder] = {}  # the rest of the latest batch

    def run(self, job: Job) -> Output:
        """Never raises: whatever goes wrong is that job's row."""
        start = time.perf_counter()
        try:
            deadline = Deadline.after(job.timeout)
            self._turn_to(job)
            session = self._session(job, deadline)
            with TemporaryDirectory() if job.proofs else nullcontext() as folder:
                proof = Path(folder, f"{job.key}.proof") if folder else None
                if isinstance(job.subject, Instance):
                    output = _instance(job, job.subject, session, deadline, start, proof)
                elif job.batch:
                    output = _certify(job, session, self._ladder(job, job.batch, session), proof)
                else:
                    output = _WORKFLOWS[job.workflow](job, job.subject, session, proof)
                return _with_proof(job, output, proof) if proof and proof.exists() else output
        except OutOfBudget:
            fault = Fault.TIME
            cause = "the time ran out while loading"
        except InputError as error:
            fault = Fault.INPUT
            cause = str(error)
        except (MemoryError, torch.OutOfMemoryError) as error:
            fault = Fault.INTERNAL
            cause = f"out of memory: {error!r}"
        except Exception as error:
            fault = Fault.INTERNAL
            cause = f"internal failure: {error!r}"
        return job.failed(fault, cause, time.perf_counter() - start)

    def _turn_to(self, job: Job) -> None:
        """Let go of all that `job` cannot use."""
        if job.affinity == self._affinity:
            return
        self._ladders = {}
        if job.network == self._affinity[0]:
            for session in self._sessions.values():
                session.forget()
        else:
            self._sessions = {}
            # The collector goes by the number of objects, and a few may hold a file or a gigabyte.
            gc.collect()
        self._affinity = job.affinity

    def _session(self, job: Job, deadline: Deadline) -> Session:
        if (key := (job.variant, job.options)) not in self._sessions:
            self._sessions[key] = Session(
                self._network(job, deadline), cache=job.cache, **asdict(job.options)
            )
        return self._sessions[key]

    def _ladder(self, job: Job, batch: Batch, session: Session) -> Ladder:
        if (session, job.key) not in self._ladders:
            settings = dict(job.settings)
            ladders = {}
            radii = settings.pop("epsilon")
            threshold = settings.pop("threshold")
            units = Units.checked(**settings)
            for place in range(batch.keys.index(job.key), len(batch.keys)):
                label = None if batch.labels is None else int(batch.labels[place])
                try:
                    one = Prediction(session, batch.inputs(place), units, threshold)
                    ladders[session, batch.keys[place]] = Ladder(one, label, radii)
                except InputError:  # another input's fault is for that one's row
                    if batch.keys[place] == job.key:
                        raise
            screen(session, list(ladders.values()), job.timeout)
            self._ladders |= ladders
        return self._ladders.pop((session, job.key))

    def _network(self, job: Job, deadline: Deadline) -> Network:
        networks = self._networks
        network = networks.pop(job.network, None)
        if network is None:
            with as_recorded(job.network, job.network_digests, is_model=True):
                network = load_network(job.network, deadline)
        networks[job.network] = network
        while (
            len(networks) > _NETWORKS or sum(n.nbytes for n in networks.values()) > _NETWORK_BYTES
        ):
            networks.popitem(last=False)
        return network


def _instance(
    job: Job,
    instance: Instance,
    session: Session,
    deadline: Deadline,
    start: float,
    proof: Path | None,
) -> Output:
    with as_recorded(instance.spec, job.spec_digests):
        query = load_query(instance.spec, deadline)
    loading = time.perf_counter() - start
    if job.workflow == "split":
        result = split(session, query, timeout=deadline.remaining, **job.settings)
        if proof and result.verdict == "unsat":
            again = session.verify(query, timeout=deadline.remaining, proof=proof)
            if not again.proof:
                result = replace(result, reason=again.reason or "no proof in time")
    else:
        result = session.verify(query, timeout=deadline.remaining, proof=proof)
    result.stats.seconds["load"] += loading
    files = {}
    name = ""
    if result.witness is not None and result.output is not None:
        name = f"witnesses/{job.key}.txt"
        text = witness_text(Witness(result.witness, result.output), query.variables)
        files[name] = f"sat\n{text}".encode()
    seconds = time.perf_counter() - start
    facts = {"verdict": result.verdict, "witness": name, "error": result.reason}
    return Output(job.row(seconds, result.stats, result.arithmetic, **facts), files)


def _radius(job: Job, x: np.ndarray, session: Session, proof: Path | None) -> Output:
    result = radius(session, x, timeout=job.timeout, proof=proof, **job.settings)
    files = {}
    name = None
    if result.witness is not None:
        name = f"witnesses/{job.key}.npy"
        files[name] = _saved(np.save, result.witness)
    bounds = {"lower": result.lower, "upper": result.upper if result.upper < math.inf else None}
    facts = {"complete": result.complete, "label": result.label, **bounds, "witness": name}
    facts |= {"reason": result.reason} if result.reason else {}
    return Output(job.row(result.seconds, result.stats, session.arithmetic, **facts), files)


def _explain(job: Job, x: np.ndarray, session: Session, proof: Path | None) -> Output:
    from incbab.workflows.picture import draw_explanation  # no other job needs Pillow

    settings = dict(job.settings)
    keep_witnesses = settings.pop("witnesses")
    result = explain(session, x, timeout=job.timeout, proof=proof, **settings)
    picture = f"pictures/{job.key}.png"
    files = {picture: draw_explanation(x, result, session.input_shape, settings["channels"])}
    facts: dict[str, Any] = {
        "complete": result.complete,
        "label": result.label,
        "fixed": result.fixed,
    }
    facts |= {"undecided": result.undecided, "picture": picture}
    facts |= {"reason": result.reason} if result.reason else {}
    facts["history"] = [(round(seconds, 4), size) for seconds, size in result.history]
    if keep_witnesses:
        feature = sorted(result.witnesses)
        shape = session.input_shape
        rows = np.array([result.witnesses[f] for f in feature], session.input_dtype)
        rows = rows.reshape(
            len(feature), *(shape[1:] if shape[:1] == (1,) and len(shape) > 1 else shape)
        )
        facts["witness"] = f"witnesses/{job.key}.npz"
        files[facts["witness"]] = _saved(
            np.savez_compressed, x=rows, feature=np.array(feature, int)
        )
    return Output(job.row(result.seconds, result.stats, session.arithmetic, **facts), files)


def _certify(job: Job, session: Session, ladder: Ladder, proof: Path | None) -> Output:
    assert job.batch
    result = ladder.finish(job.timeout, proof)
    files = {}
    names = ("complete", "label", "predicted", "correct", "verdicts")
    facts = {name: getattr(result, name) for name in names} | {"witness": None}
    if result.witness is not None:
        facts["witness"] = name = f"witnesses/{job.key}.npy"
        files[name] = _saved(np.save, result.witness)
    facts |= {"file": job.batch.files[job.batch.keys.index(job.key)]} if job.batch.files else {}
    facts |= {"reason": result.reason} if result.reason else {}
    return Output(job.row(result.seconds, result.stats, session.arithmetic, **facts), files)


_WORKFLOWS = {"radius": _radius, "explain": _explain}


def _with_proof(job: Job, output: Output, proof: Path) -> Output:
    for column, path in (("proof", proof), ("property", proof.with_suffix(".vnnlib"))):
        if path.exists():
            name = output.row[column] = f"proofs/{path.name}"
            output.files[name] = path.read_bytes()
    if job.check:
        output.row["checked"] = _checked(job, proof)
    return output


def _checked(job: Job, proof: Path) -> str:
    """The checker reads the files anew, so they must still be those that were solved."""
    spec = job.subject.spec if isinstance(job.subject, Instance) else proof.with_suffix(".vnnlib")
    try:
        with (
            as_recorded(job.network, job.network_digests, is_model=True),
            as_recorded(spec, job.spec_digests),
        ):
            status, text = judge(str(job.network), str(spec), str(proof))
    except InputError as error:
        return f"not checked: {error}"
    return " ".join(text.split()) if status else "valid"
