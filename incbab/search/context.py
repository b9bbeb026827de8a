"""What all the searches of one problem share."""

from dataclasses import dataclass

from torch import Tensor

from incbab.conflicts.analyser import ConflictAnalyser
from incbab.options import Options
from incbab.search.attack import Attack
from incbab.search.problem import Problem
from incbab.stats import Meter


@dataclass(frozen=True)
class Context:
    problem: Problem
    limits: Tensor  # the problem's, on the device
    options: Options
    meter: Meter
    attack: Attack
    analyser: ConflictAnalyser
