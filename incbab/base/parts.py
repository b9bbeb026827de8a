"""The engine's optional parts, each with a name and a price. None of them can change a verdict.

A *move* is something dearer than branching. A *rewrite* turns the network or the query into an
easier one. A *fact* is what an earlier query left for this one.

A price is a multiple of what the part will cost: the search must have spent that much before the
part is used. So an easy query never pays for a dear move, and a hard one loses only a constant
factor by waiting. A price of 0 means at once.

Code asks `Options.allows` before it uses a part, and tells `Meter.count` when it has.
"""

from enum import Enum
from typing import NamedTuple


class _Entry(NamedTuple):
    label: str
    kind: str
    price: float
    meaning: str


class Part(_Entry, Enum):
    # The attack takes 8% of all work: a true property loses that, and a false one waits for it.
    ATTACK = ("attack", "move", 12.5, "look for a witness by gradient descent")
    FOLD = ("fold", "move", 1, "multiply out fixed inputs and stable ReLUs")
    # A tree that has come this far seldom ends soon, so these three are not waited for in full.
    ALPHA = ("alpha-tightening", "move", 0.25, "narrow each open neuron by alpha-CROWN")
    NEURON_TREES = ("neuron-trees", "move", 0.5, "narrow each open neuron by a tree of its own")
    HULL = ("hull", "move", 0.5, "bound a first convolution over the box itself")
    HALVING = ("halving", "move", 0, "give each half of a large network's box a root of its own")
    RIVAL = ("rival", "move", 1, "let a second search make the other kind of split")
    QUADRATIC = ("quadratic", "move", 1, "let a second search use the quadratic bound")
    CLAUSE_LEARNING = ("clause-learning", "move", 1, "give a small, stalling case to CaDiCaL")
    MILP = ("milp", "move", 1, "have HiGHS propose a witness, or the neurons to narrow")
    # Testing them at once made `explain` 12% slower.
    ADOPTION = ("adoption", "move", 1, "test a related query's conflicts on this root")
    NEAR_MISS = ("near-miss", "move", 10, "give up if some point is safe by less than rounding")
    HANDOVER = ("handover", "move", 1, "go on with a long search on the GPU")

    JOIN = ("join", "rewrite", 0, "make one network of several, or expose hidden tensors")
    PINNING = ("pinning", "rewrite", 0, "take inputs that sit on a jump as constants")
    HEAD = ("head", "rewrite", 0, "ask about the values before a last Softmax or Sigmoid")
    REALS = ("reals", "rewrite", 0, "ask again without room for the model's rounding")

    PROVED_CASES = ("proved-cases", "fact", 0, "cases that have no point")
    CONFLICTS = ("conflicts", "fact", 0, "phases under which a case has no point")
    BOX_CONFLICTS = ("box-conflicts", "fact", 0, "the boxes that a search on inputs left open")
    CLOSED_DOMAINS = ("closed-domains", "fact", 0, "conflicts with the multipliers behind them")
    RANGES = ("ranges", "fact", 0, "the ends of every neuron in a box")
    OLD_FOLD = ("old-fold", "fact", 0, "a network that was folded for a larger box")
    CONVEXITY = ("convexity", "fact", 0, "that a quadratic form on an old fold is convex")
    FRONTIER = ("frontier", "fact", 0, "the open domains of a search that was cut short")
    HINTS = ("hints", "fact", 0, "splits and multipliers that worked nearby")
    STALLED = ("stalled", "fact", 0, "that an attack and a short search have failed already")
    WITNESSES = ("witnesses", "fact", 0, "earlier witnesses, to replay or to start from")
