"""Ablation files: each TOML table names a variant, and holds the options that it changes."""

import re
import tomllib
from collections.abc import Collection
from typing import Any

from incbab.base.errors import InputError
from incbab.base.files import PathLike, blaming, read_text
from incbab.base.options import suggestion


def read_variants(path: PathLike, known: Collection[str]) -> dict[str, dict[str, Any]]:
    with blaming(path):
        try:
            tables = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(str(error)) from error
        if not tables or len({name.lower() for name in tables}) < len(tables):
            raise InputError("give each variant a [table] with a name of its own")
        variants = {}
        for name, changes in tables.items():
            if not isinstance(changes, dict) or not re.fullmatch(r"\w[\w.+-]*", name):
                raise InputError(
                    f"{name!r} must be a [table], named with letters, digits and . _ + -"
                )
            variants[name] = {key.replace("-", "_"): value for key, value in changes.items()}
            for key in variants[name]:
                if key not in known:
                    raise InputError(
                        f"[{name}]: there is no option {key!r}; {suggestion(key, known)}"
                    )
    return variants
