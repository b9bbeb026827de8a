"""What the grammar is made of: checked values, one-line errors and the engine's flags."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, NoReturn

from incbab.base.budget import Budget
from incbab.base.errors import InputError
from incbab.base.numerals import parse_number, parse_numbers
from incbab.base.options import Options, suggestion


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **settings)

    def convert(self, name: str, value: Any) -> Any:
        """A value from a file, checked as its flag would be."""
        action = next(action for action in self._actions if action.dest == name)
        if action.choices and value not in action.choices:
            raise InputError(
                f"{name} cannot be {value!r}; {suggestion(value, list(action.choices))}"
            )
        if action.nargs == 0 and not isinstance(value, bool):
            raise InputError(f"{name} must be true or false")
        try:
            return action.type(str(value)) if callable(action.type) else value
        except argparse.ArgumentTypeError as error:
            raise InputError(f"{name} {error}") from error

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"incbab: error: {message} (see `{self.prog} --help`)\n")


def _checked(
    kind: Callable[[str], Any], accept: Callable[[Any], bool], wanted: str
) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if accept(kind(text)):
                return kind(text)
        raise argparse.ArgumentTypeError(f"must be {wanted}, but is {text!r}")

    return convert


positive = _checked(parse_number, lambda value: 0 < value < math.inf, "a positive number")
not_negative = _checked(
    parse_number, lambda value: 0 <= value < math.inf, "a number that is not negative"
)
radii = _checked(
    parse_numbers,
    lambda values: all(0 <= value < math.inf for value in values),
    "numbers that are not negative, as in 0.01,2/255",
)
number_list = _checked(parse_numbers, lambda values: all(map(math.isfinite, values)), "numbers")
growth = _checked(float, lambda value: 1 <= value <= 1000, "a number from 1 to 1000")
count = _checked(int, lambda value: value > 0, "a positive whole number")
budget = _checked(
    str, lambda text: bool(Budget.parse(text)), "seconds or domains, as in 5s or 2000d"
)


def _absolute(text: str) -> Path:
    return Path(text).absolute()


def options_from(args: argparse.Namespace) -> Options:
    given = {option.name: getattr(args, option.name) for option in fields(Options)}
    return Options(**{name: value for name, value in given.items() if value is not None})


def _add_option(group: Any, option: Field) -> None:
    flag = option.name.replace("_", "-")
    meaning = option.metadata["help"]
    if option.default is True:
        group.add_argument(
            f"--no-{flag}", dest=option.name, action="store_false", help=f"do not {meaning}"
        )
    elif option.default is False:
        group.add_argument(f"--{flag}", action="store_true", help=meaning)
    else:
        group.add_argument(
            f"--{flag}",
            type=type(option.default),
            default=option.default,
            choices=option.metadata["choices"] or None,
            metavar="N" if isinstance(option.default, int) else None,
            help=f"{meaning} (default: {option.default})",
        )


@contextlib.contextmanager
def command(
    commands: Any, synopsis: str, summary: str, module: str = "", timeout: str | None = None
) -> Iterator[Parser]:
    """The body adds the command's own arguments, and the shared ones follow them.

    `timeout` says what a time limit means for it; None if it solves nothing.
    """
    name = synopsis.split()[0]
    solves = timeout is not None
    parser: Parser = commands.add_parser(
        name, prog=f"incbab {name}", help=summary, description=summary
    )
    parser.usage = f"incbab {synopsis} [options]"
    yield parser
    add = parser.add_argument
    options = {option.name: option for option in fields(Options)}
    if solves:
        add("--timeout", type=positive, metavar="SECONDS", help=f"the time limit {timeout}")
        add("--cache", type=_absolute, metavar="DIR", help="keep proofs here for later runs")
        _add_option(parser, options.pop("device"))
        _add_option(parser, options.pop("arithmetic"))
        _add_option(parser, options.pop("nnet_units"))
        parser.set_defaults(arithmetic=None)  # unless it is given, a stored run keeps its own
    add("--threads", type=count, metavar="N", help="for each worker (default: share the cores)")
    add("--json", action="store_true", help="print one line of JSON and nothing else")
    add("--debug", action="store_true", default=argparse.SUPPRESS, help="show tracebacks")
    if solves:
        group = parser.add_argument_group("the engine", "None changes what a verdict means.")
        for option in options.values():
            _add_option(group, option)
    parser.set_defaults(module=module or name, convert=parser.convert)
