"""Maps of molecular column density, optical depth and excitation temperature from radio spectral cubes.

This package exposes `__version__` and the public names of `coldens.pipeline`. Each name is imported on first use, so
`import coldens` loads neither Numba nor xarray. The formulas are in `coldens.kernels`.
"""

from typing import TYPE_CHECKING, Any

from . import pipeline

if TYPE_CHECKING:
    from .pipeline import *  # noqa: F403

    __version__: str

__all__ = list(pipeline.__all__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib import metadata

        return metadata.version("coldens")
    if name in pipeline.__all__:
        return getattr(pipeline, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
