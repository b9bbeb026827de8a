"""Runs whose jobs are solved in the test's own process, which saves starting a solver."""

from incbab.runs import runner
from incbab.runs.workers.workbench import Workbench


def solve_in_process(patch):
    """Gives a list. The hooks put into it hear of each job just before it is solved."""
    hooks = []

    def solve(jobs, threads, starting):
        workbench = Workbench()
        for job in jobs:
            for hook in hooks:
                hook(job)
            yield job, workbench.run(job)

    patch.setattr(runner, "solve_in_order", solve)
    return hooks
