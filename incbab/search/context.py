"""What all the searches of one problem share."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from incbab.attack.goals import Goals
from incbab.attack.gradient import Attack
from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.neurons import Root
from incbab.bounds.system import System
from incbab.conflicts.analyser import ConflictAnalyser
from incbab.conflicts.pool import Phases
from incbab.properties.problem import Problem
from incbab.search.compact import forget_stale_betas, restored
from incbab.search.domains import Domains, whole_cases
from incbab.search.modes import JOINT, PAIRED_INPUTS, Mode, choose
from incbab.search.recorder import Derivation, Recorder
from incbab.search.shortening import ClosingMultipliers

_TESTED_ENTRIES = 1 << 18  # conflicts times neurons, between two looks at the clock
_TRACE_BYTES = 32 << 20  # past this, keeping multipliers costs more than most replays save


@dataclass(frozen=True)
class Context:
    goals: Goals
    limits: Tensor  # these two are the goals', on the device
    boxes: Tensor
    options: Options
    meter: Meter
    attack: Attack
    analyser: ConflictAnalyser
    overlap: bool  # the analyser can work on the host while the device is busy
    derivation: Derivation | None = None  # if a proof is wanted
    multipliers: ClosingMultipliers = field(default_factory=ClosingMultipliers)

    @classmethod
    def on(
        cls,
        device: torch.device,
        goals: Goals,
        options: Options,
        meter: Meter,
        derivation: Derivation | None = None,
    ) -> "Context":
        limits = torch.tensor(goals.problem.limits, device=device)
        boxes = torch.tensor(goals.problem.boxes, device=device)
        attack = Attack(goals, limits, meter, options.seed if options.attack else None)
        overlap = device.type != "cpu"
        analyser = ConflictAnalyser()
        return cls(goals, limits, boxes, options, meter, attack, analyser, overlap, derivation)

    @property
    def problem(self) -> Problem:
        return self.goals.problem

    @cached_property
    def objective_rows(self) -> Tensor:
        """(cases,) the row that each minimises, if the goals have an objective."""
        rows = [self.problem.forms.index(case.rows[-1].form) for case in self.problem.cases]
        return torch.tensor(rows, device=self.limits.device)

    def objective_ends(self, domains: Domains) -> Tensor:
        """(D, rows): the lower end of each objective that is open in a domain, and else inf."""
        low, limit = domains.bounds[:, :, -self.limits.shape[1] :].unbind(1)
        is_objective = self.limits.new_zeros(low.shape[1]).index_fill_(0, self.objective_rows, 1)
        return torch.where((limit < torch.inf) & (is_objective > 0), low, torch.inf)

    def boxes_of(self, case: Tensor, system: System) -> Tensor:
        """(len(case) or 1, 2, the system's inputs)."""
        boxes = self.boxes if len(self.boxes) == 1 else self.boxes[case]
        if system.inputs == boxes.shape[2]:
            return boxes
        return boxes.index_select(2, system.tensor(system.free))

    def whole_cases(self, root: Root, case: Tensor) -> Domains:
        domains = whole_cases(root, case, self.limits)
        if len(self.boxes) == 1:
            return domains
        return domains._replace(box=self.boxes_of(case, root.system))

    def mode(self, root: Root, split_inputs: bool) -> Mode:
        if split_inputs and root.system.partners:
            return JOINT if self.problem.has_a_row_each and not self.derivation else PAIRED_INPUTS
        smooth = root.system.smooth_layers
        return choose(split_inputs, smooth, self.problem.free_inputs, self.options)

    def recorder(self, root: Root, replayable: bool, about_ranges: bool = False) -> Recorder | None:
        """For some new trees; None if neither a proof nor a later query could use their trace."""
        room = _TRACE_BYTES if replayable and self.options.reuse == "full" else 0
        if self.derivation:
            return self.derivation.recorder(root.system, room, about_ranges)
        return Recorder(root.system, room, proves=False) if room else None

    def unrefuted(self, root: Root, case: Tensor) -> Tensor:
        """A mask of the cases that the conflicts leave open, after CaDiCaL's search too."""
        if self.analyser.idle:
            return torch.ones_like(case, dtype=torch.bool)
        self.meter.enter("conflicts")
        phases = root.system.phases(root.ranges.bounds).cpu().numpy().repeat(len(case), 0)
        at_root = Phases(case.cpu().numpy(), phases, root.system.names)
        refuted = self.analyser.propagate(at_root, solve=True).refuted
        self.meter.stats.pruned += int(refuted.sum())
        return root.system.tensor(~refuted)

    def adopt_conflicts(self, root: Root, case: Tensor) -> bool:
        """Those of a related query that hold on this root, for these cases; say if any does."""
        assert self.multipliers.inherited
        self.meter.enter("conflicts")
        closed = self.multipliers.inherited.closed
        wanted = torch.isin(closed.domains.case, case.cpu()).nonzero().squeeze(1)
        found = list[Phases]()
        for index in filter(len, wanted.split(max(1, _TESTED_ENTRIES // root.system.neurons))):
            self.meter.deadline.check()
            part = closed.take(index)
            cases = self.whole_cases(root, part.domains.case.to(case.device))
            domains = forget_stale_betas(root, restored(root, part, cases))
            found += self.multipliers.recheck(root, domains, case, self.meter)
        for conflicts in found:
            self.analyser.record(conflicts)
            self.meter.stats.inherited += len(conflicts.case)
        if found:
            self.analyser.activate()
        return bool(found)

    def note_phases(self, root: Root) -> None:
        """Tell the analyser which neurons `root` fixes, before a fold hides them."""
        phases = root.system.phases(root.ranges.bounds)[0].cpu().numpy()
        self.analyser.assume(phases, root.system.names)
