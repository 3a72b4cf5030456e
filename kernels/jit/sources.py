"""The register of decorated functions, and copies of them in which global names mean something else."""

import dis
import enum
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

# The package that contains all kernels.
PACKAGE = __name__.rsplit(".", 2)[0]
# The fast-math flags of a `vectorised` step: sums may be reordered, but NaN and Inf keep their meaning.
REORDERED_SUMS = {"reassoc", "contract", "nsz", "arcp"}


class Role(enum.Enum):
    """The decorator that a function was given."""

    KERNEL = enum.auto()
    INNER = enum.auto()
    VECTORISED = enum.auto()
    FORMULA = enum.auto()


@dataclass(eq=False)
class Source:
    """A decorated function as it was written."""

    function: Callable[..., Any]
    role: Role
    allocates: bool
    # These are set where our extensions of Numba are in use. A formula has neither, and only a kernel has a cache.
    dispatcher: Any = None
    cache: Any = None


# The key is the identity of what the decorator returned, since not all global values can be hashed.
_SOURCES: dict[int, Source] = {}


def register(decorated: Any, source: Source) -> Any:
    """Remember the source of what a decorator is about to return, and return that."""
    _SOURCES[id(decorated)] = source
    return decorated


def source_of(value: Any) -> Source | None:
    """Return the source of a decorated function, or None for any other value."""
    return _SOURCES.get(id(value))


def all_kernels() -> list[Source]:
    """Return the kernels of every module that has been imported."""
    return [source for source in _SOURCES.values() if source.role is Role.KERNEL]


def is_our_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and value.__name__.startswith(PACKAGE)


def _global_names(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _global_names(constant)
    return names


def _translated_module(module: ModuleType, names: tuple[str, ...], translate: Callable[[Any], Any]) -> ModuleType:
    copy = ModuleType(module.__name__)
    for name in names:
        if hasattr(module, name):
            setattr(copy, name, translate(getattr(module, name)))
    return copy


def with_translated_globals(function: Any, translate: Callable[[Any], Any]) -> FunctionType:
    """Return a copy of a function that sees `translate(value)` for each global or built-in value that it uses.

    The copy keeps the file and line numbers of the original, so that breakpoints and tracebacks work.
    """
    code = function.__code__
    visible = function.__builtins__ | function.__globals__
    namespace = dict(function.__globals__)
    for name in _global_names(code) & visible.keys():
        value = visible[name]
        if is_our_module(value):
            namespace[name] = _translated_module(value, code.co_names, translate)
        else:
            namespace[name] = translate(value)
    return FunctionType(code, namespace, function.__name__, function.__defaults__, function.__closure__)
