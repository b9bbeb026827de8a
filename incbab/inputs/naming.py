"""Which of several named parts are the inputs and the labels: in an .npz, or a data set's item."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from incbab.base.errors import InputError
from incbab.inputs.headings import plain_name

LABEL_NAMES = ("label", "labels", "target", "targets", "y_true", "true_label", "ground_truth")
WEAK_LABEL_NAMES = ("y", "class")  # features are called so too
_PLAIN = (*LABEL_NAMES, *WEAK_LABEL_NAMES)
_INPUTS = (  # the likeliest first, each with the names of its labels
    ("x", _PLAIN),
    ("x_test", ("y_test",)),
    ("test_images", ("test_labels",)),
    *((name, _PLAIN) for name in ("images", "inputs", "data", "image", "input")),
    ("arr_0", ("arr_1",)),
)


class LabelColumn(NamedTuple):
    """What the user said of the labels."""

    choice: str | None = None  # a name, first, last or none
    elsewhere: bool = False  # they are given apart, so the choice may be about that file

    @classmethod
    def checked(cls, choice: object, elsewhere: bool = False) -> "LabelColumn":
        if not isinstance(choice, str | None):
            raise InputError(f"label_column must be a name, first, last or none, not {choice!r}")
        return cls(choice, elsewhere)

    def among(self, names: Sequence[str]) -> str | None:
        """The name that was chosen, if any was."""
        if self.choice in (None, "none"):
            return None
        exact = [name for name in names if name == self.choice]
        found = exact or [name for name in names if name.lower() == str(self.choice).lower()]
        if len(found) > 1:
            raise InputError(f"--label-column {self.choice} names {len(found)} columns")
        if not (found or self.elsewhere):
            there = f"the names here are {listing(names)}" if names else "nothing here has a name"
            raise InputError(f"--label-column {self.choice} is not found: {there}")
        return found[0] if found else None


def listing(names: Sequence[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown if len(shown) < 9 else [*shown[:4], "...", *shown[-4:]])


def inputs_among(names: Sequence[str]) -> str:
    for wanted, _ in _INPUTS:
        if found := [name for name in sorted(names) if name.lower() == wanted]:
            return found[-1]
    rest = [name for name in names if plain_name(name) not in _PLAIN] or names
    if len(rest) != 1:
        raise InputError(f"the inputs must be named 'x', but the names are {listing(names)}")
    return rest[0]


def labels_among(
    names: Sequence[str], inputs: str, fitting: Collection[str], column: LabelColumn
) -> str | None:
    """`fitting` are those of the right size for labels: none of them is passed over in silence."""
    if (chosen := column.among(names)) or column.choice == "none":
        return chosen
    usual = dict(_INPUTS).get(inputs.lower(), _PLAIN)
    found = [name for name in names if name != inputs and plain_name(name) in usual]
    if len(found) == 1:
        return found[0]
    if doubtful := found or [name for name in names if name != inputs and name in fitting]:
        raise InputError(
            f"the labels may be {listing(doubtful)}; say so with --label-column NAME, "
            "or give --label-column none"
        )
    return None
