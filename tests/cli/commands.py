"""These functions give commands as a user does, but in this process."""

import runpy
import sys
from pathlib import Path
from unittest.mock import patch

from click.testing import CliRunner

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

replicates = runpy.run_path(str(Path(__file__).parents[2] / "scripts/replicates.py"))["replicates"]


class _Stopped(Exception):
    """The command has read its file, and the rest of it is not needed."""


def read_by_run(model, file, **flags):
    """Return the data that `lfgibbs run` passes to `lf.sample`, and the warnings that it adds to the run.

    Nothing is sampled. The command's remarks on the file go to standard error.
    """
    # The stand-in for `lf.sample` also carries the model to the model file.
    (model_file := file.with_name("the-model.py")).write_text(
        "import lfgibbs_ray as lf\nmodel = lf.sample.model"
    )
    arguments = ["run", str(model_file), str(file)]
    for name, value in ({"store": file.with_name("unused")} | flags).items():
        arguments += [f"--{name}={each}" for each in (value if isinstance(value, list) else [value])]
    with patch.object(lf, "sample") as sample, patch.object(sys, "path", sys.path.copy()):
        sample.model, add_warnings = model, sample.return_value.add_warnings
        add_warnings.side_effect = _Stopped
        result = CliRunner().invoke(lfgibbs, arguments)
    store_line, _, remarks = result.stderr.partition("\n")
    assert store_line.startswith("Store: "), result.output
    sys.stderr.write(remarks)
    if not isinstance(result.exception, _Stopped):
        raise result.exception
    return sample.call_args.args[1], add_warnings.call_args.args[0]
