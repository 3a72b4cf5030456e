"""`coldens explore`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from .shared import Json, Stopped, print_json


def explore(
    directory: Annotated[Path, typer.Argument(help="A run's output directory.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="On loopback. Default: any free one.")] = 0,
    as_json: Json = False,
) -> None:
    """Serve a page on which to click any pixel, and see its spectra, fit and flags."""
    from ..views.explore.answers import Answers
    from ..views.explore.server import Explorer

    with Explorer(Answers(directory.expanduser().absolute()), port) as server:
        if as_json:
            print_json({"address": server.address})
        else:
            print(f"Open {server.address}")
            print(
                f"From another machine, first: ssh -N -L {server.server_port}:127.0.0.1:{server.server_port} USER@HOST"
            )
            print("Ctrl-C stops it.")
        sys.stdout.flush()
        with contextlib.suppress(Stopped):
            server.serve_forever()
