"""The key by which checkpoints and finished results are recognised as those of a given run."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from ..config.schema import Config
from ..config.writing import stated_keys
from ..results.fingerprint import identity

# Any release that changes a map's values raises this, so that old chunks are not mixed with new ones.
RESULTS_REVISION = 4


def run_key(config: Config, inputs: Sequence[Any], revision: int = RESULTS_REVISION) -> str:
    """Return a hash of all that the maps' values depend on. `inputs` are the fingerprints of the input files."""
    settings = {key: value for key, value in stated_keys(config).items() if key not in ("compute", "output")}
    if config.version == 1:
        # Release 0.1 had only one version, and left it out.
        del settings["version"]
    described = [revision, settings, [identity(fingerprint) for fingerprint in inputs]]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()
