"""What all the searches of one problem share."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from incbab.attack.gradient import Attack
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.conflicts.pool import Phases
from incbab.properties.problem import Problem
from incbab.search.domains import Domains, whole_cases
from incbab.search.leaves import leaves_for, replayed
from incbab.search.modes import Mode, choose
from incbab.search.shortening import Multipliers

_TESTED_ENTRIES = 1 << 18  # conflicts times neurons, between two looks at the clock


@dataclass(frozen=True)
class Context:
    problem: Problem
    limits: Tensor  # these two are the problem's, on the device
    boxes: Tensor
    options: Options
    meter: Meter
    attack: Attack
    analyser: ConflictAnalyser
    overlap: bool  # the analyser can work on the host while the device is busy
    multipliers: Multipliers = field(default_factory=Multipliers)

    def boxes_of(self, case: Tensor, system: System) -> Tensor:
        """(len(case) or 1, 2, `system`'s inputs)."""
        boxes = self.boxes if len(self.boxes) == 1 else self.boxes[case]
        return (
            boxes
            if system.inputs == boxes.shape[2]
            else boxes.index_select(2, system.tensor(system.free))
        )

    def whole_cases(self, root: Root, case: Tensor) -> Domains:
        domains = whole_cases(root, case, self.limits)
        return (
            domains
            if len(self.boxes) == 1
            else domains._replace(box=self.boxes_of(case, root.system))
        )

    def mode(self, root: Root, split_inputs: bool) -> Mode:
        return choose(
            split_inputs, root.system.smooth_layers, self.problem.free_inputs, self.options
        )

    def unrefuted(self, root: Root, case: Tensor) -> Tensor:
        """A mask of the cases that the conflicts leave open, after CaDiCaL's search too."""
        if self.analyser.idle:
            return torch.ones_like(case, dtype=torch.bool)
        self.meter.enter("conflicts")
        phases = root.system.phases(root.ranges.bounds).cpu().numpy().repeat(len(case), 0)
        at_root = Phases(case.cpu().numpy(), phases, root.system.origin)
        refuted = self.analyser.propagate(at_root, solve=True).refuted
        self.meter.stats.pruned += int(refuted.sum())
        return root.system.tensor(~refuted)

    def adopt_conflicts(self, root: Root, case: Tensor) -> bool:
        """Those of a related query that hold on this root, for these cases; say if any does."""
        assert self.multipliers.inherited
        self.meter.enter("conflicts")
        leaves = leaves_for(self.multipliers.inherited.parts, case)
        size = max(1, _TESTED_ENTRIES // root.system.neurons)
        found = list[Phases]()
        for first in range(0, len(leaves.case), size):
            self.meter.deadline.check()
            part = leaves.between(first, first + size)
            domains = replayed(root, part, self.whole_cases(root, part.case))
            found += self.multipliers.recheck(root, domains, case, self.meter)
        for conflicts in found:
            self.analyser.record(conflicts)
            self.meter.stats.inherited += len(conflicts.case)
        if found:
            self.analyser.activate()
        return bool(found)

    def note_phases(self, root: Root) -> None:
        """Tell the analyser which neurons `root` fixes, before a fold hides them."""
        self.analyser.assume(
            root.system.phases(root.ranges.bounds)[0].cpu().numpy(), root.system.origin
        )
