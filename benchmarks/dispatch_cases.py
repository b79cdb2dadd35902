"""Reading standard dispatch systems. They are third-party data, and not part of the project."""

import json
import os
import pathlib

import jaxquad as jq


def load_all():
    """The cases in the folder that `JAXQUAD_DISPATCH_CASES` names, by name.

    By default that is `shared/cases/dispatch` beside the checkout. It need not exist.
    """
    beside = pathlib.Path(__file__).parents[2] / "shared" / "cases" / "dispatch"
    folder = pathlib.Path(os.environ.get("JAXQUAD_DISPATCH_CASES", beside))
    return {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}


def system_of(case):
    return jq.dispatch.System(
        **{key: case.get(key) for key in ("p_min", "p_max", "ramp_up", "ramp_down")},
        **{f"cost_{key}": value for key, value in case["cost"].items()},
        **case["loss"],
    )
