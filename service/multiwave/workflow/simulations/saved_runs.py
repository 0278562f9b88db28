"""The runs that a simulation has finished, as text to keep between its turns. No digit is lost."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from multiwave._version import __version__
from multiwave.simulation.play import Played, Run

#: The release, and the layout of a run.
_VERSION = f"{__version__}/2"


def pack(runs: dict[int, Run]) -> str:
    lines = (
        json.dumps([number, run.whole_cohort, list(map(vars, run.designs))], default=np.ndarray.tolist) + "\n"
        for number, run in runs.items()
    )
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(line.encode()) for line in lines) + packer.flush()
    return f"{_VERSION} {base64.b64encode(packed).decode()}"


def unpack(text: str | None) -> dict[int, Run]:
    """Those of another release are left out, as it may have played them differently."""
    version, _, packed = (text or "").partition(" ")
    if version != _VERSION:
        return {}
    rows = map(json.loads, zlib.decompress(base64.b64decode(packed)).splitlines())
    return {number: Run(_array(whole), list(map(_played, designs))) for number, whole, designs in rows}


def _array(value: Any) -> Any:
    return np.array(value, dtype=float) if isinstance(value, list) else value


def _played(fields: dict[str, Any]) -> Played:
    return Played(
        estimates={method: _array(value) for method, value in fields["estimates"].items()},
        charts=fields["charts"],
        stopped=fields["stopped"],
        allocation={name: tuple(pair) for name, pair in fields["allocation"].items()},
        cells={name: tuple(pair) for name, pair in fields["cells"].items()},
        forecast=_array(fields["forecast"]),
    )
