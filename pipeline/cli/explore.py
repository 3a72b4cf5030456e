"""`coldens explore`: serve a result as an interactive page."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .shared import Json, print_json
from .stopping import Stopped, acknowledge_stop


def explore(
    directory: Annotated[Path, typer.Argument(help="A run's output directory.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="On loopback. Default: any free one.")] = 0,
    as_json: Json = False,
) -> None:
    """Serve a page on which to click any pixel, and see its spectra, fit and flags."""
    from ..views.explore.answers import Answers
    from ..views.explore.server import Explorer

    answers = Answers(directory.expanduser().absolute())
    with Explorer(answers, port) as server:
        if as_json:
            print_json({"address": server.address})
        else:
            tunnel = f"{server.server_port}:127.0.0.1:{server.server_port}"
            print(f"Open {server.address}")
            print(f"From another machine, first: ssh -N -L {tunnel} USER@HOST")
            print("Ctrl-C stops it.")
        try:
            sys.stdout.flush()
            server.serve_forever()
        except Stopped:
            # This is how the command is meant to end.
            acknowledge_stop()
