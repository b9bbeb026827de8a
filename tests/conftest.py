import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from incbab.planning import moves, quadratic, solvers
from incbab.search.tree import Tree
from incbab_kernels.warm import warm

os.environ["TRITON_INTERPRET"] = "0" if torch.cuda.is_available() else "1"
SHARED = Path(__file__).parent.parent.parent / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    # Tests run side by side, and threads that spin on a busy core crawl.
    os.environ["OMP_WAIT_POLICY"] = "passive"  # for the processes that they start
    torch.set_num_threads(1)
    warm()


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the shared benchmarks are absent")
    return SHARED


@pytest.fixture
def be_impatient():
    """Gives a function that has every dearer move taken at once, as tiny networks never do."""

    def apply(patch, milp=False, rival=False):
        levels = (0, 0, 0, 1e9, float("inf"))
        patch.setattr(moves, "price", lambda root: levels[root.level])
        patch.setattr(moves, "_ADOPT_AFTER", 0)
        patch.setattr(moves.Search, "_nearly_done", lambda self: False)
        patch.setattr(Tree, "estimated_rest", lambda self: 1e30)
        patch.setattr(solvers, "_FIRST_COST", 1 if milp else float("inf"))
        patch.setattr(moves, "_rival_cost", lambda *_: 1 if rival else float("inf"))

    return apply


def lean_on_the_quadratic_bound(patch):
    """Fold at once, and give that bound's tree all the work."""
    patch.setattr(moves, "price", lambda root: float("inf") if root.level else -1)
    patch.setattr(quadratic, "first_work", lambda root: 0)
    patch.setattr(quadratic.QuadraticRival, "_share", lambda *_: 1e9)
    patch.setattr(moves.Search, "_branch", _unless_folding(moves.Search._branch))


def _unless_folding(branch):
    """The linear tree waits for the other to have its first turn."""

    def patched(search):
        if not search._quadratic.is_due(search.tree, search.work):
            branch(search)

    return patched


def treat_as_large(patch, folds=True, columns=True, probes=False):
    """Send even tiny networks the way of the large ones, and choose which way that is."""
    patch.setattr("incbab.network.load.is_small", lambda graph: False)
    patch.setattr("incbab.bounds.large.root._FOLD_ADVANTAGE", 1e9 if folds else -1)
    patch.setattr("incbab.bounds.large.root._SCREEN_WORTH", 1e9 if columns else 0)
    patch.setattr("incbab.bounds.large.root._COLUMN_SHARE", 1e9)
    if probes:
        patch.setattr("incbab.bounds.large.enclosure._NEGLIGIBLE", 0)
