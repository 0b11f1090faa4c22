"""What a user sees of a store, as JSON, and what a later view has lost of an earlier one."""

import hashlib
import json
import math

from promises.stopping import ALL_DRAWS, FIRST_DRAWS, STORE

import lfgibbs_ray as lf

# Processors round differently, also in single precision. Another draw differs by about 1.
_ROUNDING = 1e-5


def _plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def _digest(values):
    return f"sha256:{hashlib.sha256(json.dumps(values).encode()).hexdigest()}"


def _draws(dataset):
    """Dates and other labels that JSON lacks are given as text."""
    return {
        name: {
            "dims": array.dims,
            "values": array.values.astype(str) if array.dtype.kind in "MO" else array.values,
        }
        for name, array in dataset.variables.items()
    }


def _summary(run):
    summary = run.summary()
    return {"index": summary.index.tolist(), "columns": summary.to_dict("list")}


def opened():
    run = lf.open_run(STORE)
    view, datasets = {"finished": run.finished, "info": run.info}, range(run.info["datasets"])
    if run.info["draws"]:
        view |= {"posterior": _draws(run.posterior), "summary": _summary(run)}
    if run.finished:
        view["simulations"] = [run.simulations(dataset=dataset) for dataset in datasets]
        view["fits"] = {name: [run.fit(name, at) for at in datasets] for name in run.info["calibration"]}
        view["warnings"] = run.warnings
    return _plain(view)


def condensed(view):
    """Simulations and fits are read, not computed, so a digest can stand for each of their arrays."""

    def digests(arrays):
        return {
            name: _digest(values) if isinstance(values, list) else values for name, values in arrays.items()
        }

    if not view["finished"]:
        return view
    fits = {name: list(map(digests, by_dataset)) for name, by_dataset in view["fits"].items()}
    return view | {"simulations": list(map(digests, view["simulations"])), "fits": fits}


def resumed(program):
    """Of `info` only the keys, since times and versions differ. Of the draws only the first."""
    returned, run = program(ALL_DRAWS), lf.open_run(STORE)
    info = run.info
    keys = {key: dict.fromkeys(info[key]) for key in ("settings", "seconds", "simulations")}
    view = {"finished": run.finished, "info": dict.fromkeys(info) | keys}
    if info["draws"]:
        view |= {"posterior": _draws(run.posterior.isel(draw=slice(FIRST_DRAWS))), "summary": _summary(run)}
    if isinstance(returned, lf.Run):
        rows = returned.to_arviz(log_likelihood=True)["log_likelihood"].to_dataset()
        view["log_likelihood"] = _draws(rows.isel(draw=slice(2)))
    elif returned is not None:
        view["returned"] = _draws(returned)
    return _plain(view)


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
    if isinstance(old, str) and isinstance(new, list):
        return [] if old == _digest(new) else [where]
    if isinstance(old, float) and isinstance(new, float):
        same = math.isclose(old, new, rel_tol=_ROUNDING, abs_tol=_ROUNDING) or (old != old and new != new)
        return [] if same else [where]
    return [] if old is None or old == new else [where]
