"""What a user sees of a store, as JSON, and what a later view has lost of an earlier one."""

import json
import math

from promises.programs import ALL_DRAWS, STORE

import lfgibbs_ray as lf

# Processors round differently, also in single precision. Another draw differs by about 1.
_ROUNDING = 1e-5


def _plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def _draws(dataset):
    return {name: {"dims": own.dims, "values": own.values} for name, own in dataset.variables.items()}


def _results(run):
    datasets, view = range(run.info["datasets"]), {"finished": run.finished}
    if run.finished:
        view["simulations"] = [run.simulations(dataset=dataset) for dataset in datasets]
    if run.info["draws"]:
        summary = run.summary()
        view["posterior"] = _draws(run.posterior)
        view["summary"] = {"index": summary.index.tolist(), "columns": summary.to_dict("list")}
    return view


def opened():
    run = lf.open_run(STORE)
    view = _results(run) | {"info": run.info}
    if run.finished:
        datasets = range(run.info["datasets"])
        view["fits"] = {name: [run.fit(name, at) for at in datasets] for name in run.info["calibration"]}
        view["warnings"] = run.warnings
    return _plain(view)


def resumed(program):
    """Of `info` only the keys, since times and versions differ."""
    returned, run = program(ALL_DRAWS), lf.open_run(STORE)
    info = run.info
    keys = dict.fromkeys(info) | {
        key: dict.fromkeys(info[key]) for key in ("settings", "seconds", "simulations")
    }
    return _plain(
        _results(run) | {"info": keys} | ({} if returned is None else {"returned": _draws(returned)})
    )


def losses(old, new, where=""):
    """Where `new` lacks or contradicts `old`. It may have more keys, and a value in place of None."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            loss
            for key in old
            for loss in (losses(old[key], new[key], f"{where}/{key}") if key in new else [f"{where}/{key}"])
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [loss for pair in zip(old, new, strict=True) for loss in losses(*pair, where)][:1]
    if isinstance(old, float) and isinstance(new, float):
        same = math.isclose(old, new, rel_tol=_ROUNDING, abs_tol=_ROUNDING) or (old != old and new != new)
        return [] if same else [where]
    return [] if old is None or old == new else [where]
