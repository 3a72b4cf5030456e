"""The real files beside the checkout, which are never copied into it."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"


def unavailable(reason):
    """Skip the test, or fail it in CI, where everything must be there."""
    if os.environ.get("COLDENS_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def real(name):
    """Return the path of a real data file, without which the test is unavailable."""
    if not (DATA / name).exists():
        unavailable(f"needs ../shared/data/{name}")
    return DATA / name


def paper_values():
    """Return the published numbers of Mangum & Shirley (2015)."""
    return json.loads(real("../paper_values.json").read_text())
