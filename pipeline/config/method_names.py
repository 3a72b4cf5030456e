"""The names of the methods. Each but "auto" is that of a file in `methods/`, with "_" for "-"."""

from typing import Literal, get_args

MethodName = Literal[
    "auto",
    "thin",
    "thick",
    "absorption",
    "hyperfine-ratio",
    "hyperfine-fit",
    "isotopologue",
    "ammonia",
    "rotation-diagram",
    "non-lte",
    "lte",
]
METHOD_NAMES = tuple(name for name in get_args(MethodName) if name != "auto")
