"""The files of a docking run: networks, queries in VNN-COMP's layout, and a plot."""

import io
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import PathLike
from incbab.base.writing import holds, is_proof, require_subfolder, write_atomically
from incbab.network.export import Dense, dense_model
from incbab.network.load import load_network
from incbab.properties.vnnlib.writer import query_text
from incbab.workflows.docking.state import State
from incbab.workflows.docking.system import GOAL, Cell, dynamics
from incbab_kernels import Kind

_LISTED_TIMEOUT = 60
_FILES = ("controller.onnx", "certificate.onnx", "docking.png", "instances.csv")


def read_controller(path: PathLike) -> list[Dense]:
    network = load_network(path)
    graph = network.graph
    expansion = network.expansion
    if graph is None or graph.final or expansion is None:
        raise InputError(f"{path}: a controller must be a plain chain of dense ReLU layers")
    if (graph.inputs, graph.outputs) != (4, 2):
        sizes = f"{graph.inputs} to {graph.outputs}"
        raise InputError(f"{path}: a controller maps 4 inputs to 2 outputs, not {sizes}")
    layers = []
    previous = graph.inputs
    for kind, layer in [*expansion.maps[:-1], (Kind.RELU, expansion.output)]:
        weight = layer.weight.toarray().astype(np.float32)
        if weight[:, :-previous].any() or kind != Kind.RELU:
            raise InputError(f"{path}: a controller must be a plain chain of dense ReLU layers")
        layers.append((weight[:, -previous:], layer.bias.astype(np.float32)))
        previous = len(weight)
    return layers


def _stems(cells: list[Cell]) -> list[str]:
    return [f"{cell.model}_{number}" for number, cell in enumerate(cells)]


def proof_paths(out: Path, round_number: int, cells: list[Cell]) -> list[Path]:
    """Each round has a folder, so that one which is interrupted starts again as it first did."""
    return [out / f"proofs/round_{round_number}/{stem}.proof" for stem in _stems(cells)]


def remove_proofs(proofs: list[Path]) -> None:
    """And their folder, unless it holds anything else."""
    for proof in filter(is_proof, proofs):
        proof.unlink()
    with suppress(OSError):
        proofs[0].parent.rmdir()


def require_own_folders(out: Path) -> None:
    rounds = (f"proofs/{folder.name}" for folder in out.glob("proofs/round_*"))
    for name in ("onnx", "vnnlib", "proofs", *rounds):
        require_subfolder(out, name)


def require_free_names(out: Path, cells: list[Cell]) -> None:
    """Before a run begins: whatever has one of its names is the user's."""
    stems = _stems(cells)
    names = [*_FILES, *(f"onnx/{cell.model}.onnx" for cell in cells)]
    names += [f"vnnlib/{stem}.vnnlib" for stem in stems]
    taken = [out / name for name in names if os.path.lexists(out / name)]
    taken += [proof for proof in out.glob("proofs/round_*/*.proof") if proof.stem in stems]
    if taken:
        raise InputError(f"{taken[0]}: this exists, and belongs to no run; choose another folder")


def write_queries(out: Path, cells: list[Cell]) -> None:
    (out / "vnnlib").mkdir(exist_ok=True)
    texts = {}
    lines = []
    for stem, (model, query) in zip(_stems(cells), cells, strict=True):
        texts[f"vnnlib/{stem}.vnnlib"] = query_text(query)
        lines.append(f"onnx/{model}.onnx,vnnlib/{stem}.vnnlib,{_LISTED_TIMEOUT}\n")
    texts["instances.csv"] = "".join(lines)
    for name, text in texts.items():
        if not holds(out / name, text.encode()):
            write_atomically(out / name, text.encode())


def write_networks(out: Path, state: State, models: dict[str, bytes]) -> None:
    (out / "onnx").mkdir(exist_ok=True)
    write_atomically(out / "controller.onnx", dense_model(state.controller))
    write_atomically(out / "certificate.onnx", dense_model(state.certificate))
    for name, model in models.items():
        write_atomically(out / f"onnx/{name}.onnx", model)


def _apply(layers: list[Dense], x: np.ndarray) -> np.ndarray:
    for index, (weight, bias) in enumerate(layers):
        x = (x.clip(0) if index else x) @ weight.T + bias
    return x


def write_plot(out: Path, state: State, limit: float) -> None:
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    plane, progress = figure.subplots(1, 2)
    x, y = np.meshgrid(*[np.linspace(-limit, limit, 200)] * 2)
    value = _apply(state.certificate, np.stack([x, y, 0 * x, 0 * x], -1))[..., 0]
    figure.colorbar(plane.contourf(x, y, value, 20), label="V at rest")
    plane.contour(x, y, value, [1], colors="red")
    for reach in (GOAL, limit - 1):
        plane.add_patch(
            Rectangle((-reach, -reach), 2 * reach, 2 * reach, fill=False, color="white")
        )
    (a, b) = dynamics()
    angle = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    path = [
        (2 * np.stack([np.cos(angle), np.sin(angle), 0 * angle, 0 * angle], 1)).clip(-1, 1)
        * (limit - 1)
    ]
    for _ in range(60):
        moved = path[-1] @ a.T + _apply(state.controller, path[-1]).clip(-1, 1) @ b.T
        path.append(np.where(np.abs(path[-1][:, :2]).max(1, keepdims=True) < GOAL, path[-1], moved))
    plane.plot(
        *np.array(path).transpose(2, 0, 1)[:2], ".-", color="white", linewidth=0.7, markersize=2
    )
    plane.set(
        xlabel="x (m)", ylabel="y (m)", title="Certificate (red: V = 1) and paths to the goal"
    )
    progress.bar_label(
        progress.bar(
            [str(n + 1) for n in range(len(state.rounds))],
            [r["cells"] - r["proved"] for r in state.rounds],
        )
    )
    progress.set(xlabel="round", ylabel="cells not proved")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    write_atomically(out / "docking.png", picture.getvalue())
