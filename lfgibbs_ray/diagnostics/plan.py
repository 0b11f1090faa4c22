"""The plan says in words how each parameter was updated, since the user did not choose most of it."""

from collections.abc import Sequence

from lfgibbs_ray.arrays import Arrays, under
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Description, ExactOutputs, FitNotes, PlanRow
from lfgibbs_ray.store.keys import Method

_METHODS: dict[str, str] = {
    Method.AUTOMATIC: "automatic regression",
    Method.ROW_DENSITY: "learned row density",
    Method.EXACT_LIKELIHOOD: "the exact likelihood",
    Method.PRIOR_ONLY: "prior densities",
    Method.EXACT: "exact conditional",
    Method.ABC_PASS: "ABC-PaSS",
    Method.CUSTOM_SWEEP: "custom sweep",
}
_SCALES = {
    "identity": "as it is",
    "support": "on a log or logit scale",
    "prior": "as a normal score under its prior",
    "classes": "as classes",
}


def _how(notes: FitNotes, step: Description) -> str:
    reused = ", reused from an earlier run" if notes.reused else ""
    if notes.transform == "rows":
        return f"{notes.family} ({notes.rows:,} simulated rows){reused}"
    where = "all simulations"
    if notes.localised:
        where = (
            f"the nearest {notes.share:.0%} of the simulations"
            if notes.share
            else "kernel-weighted simulations"
        )
    local = ", refitted near every state" if step.options.get("local") else ""
    return f"{notes.family}, {_SCALES[notes.transform]}, on {where} ({notes.rows:,} rows){local}{reused}"


def describe_plan(steps: Sequence[Description], fits: Sequence[FitNotes]) -> list[PlanRow]:
    """Return a row for each update, with its `parameters`, `how` it is done, and its `features`."""
    first = {notes.name: notes for notes in reversed(fits)}
    rows: list[PlanRow] = []
    for step in steps:
        for name, remark in step.columns or [(step.parameters, "")]:
            notes = (
                first.get(name) if step.columns or step.by in (Method.REGRESSION, Method.AUTOMATIC) else None
            )
            how = _how(notes, step) + remark if notes else _METHODS.get(step.by, step.by)
            subject = step.parameters if notes and notes.transform == "rows" else name
            rows.append({"parameters": subject, "how": how, "features": notes.features if notes else []})
    return rows


def describe_paths(tallies: Arrays) -> list[PlanRow]:
    """Return a row for the parameters that paths moved after the warm-up, which only the chains can tell."""
    how = "also by Hamiltonian paths"
    return [{"parameters": names, "how": how, "features": []} for names in under("diverged", tallies)]


def describe_outputs(exact: ExactOutputs) -> list[PlanRow]:
    """Return a row for each output that a row's function returns as a distribution."""
    ways = {name: f"exact density ({family})" for name, family in exact.families.items()}
    for name, reason in exact.drawn.items():
        ways[name] = f"simulated by drawing from its distribution, which is not exact: {reason}"
    return [{"parameters": f"the output {name}", "how": how, "features": []} for name, how in ways.items()]


def plan_text(rows: Sequence[PlanRow], most: int = 40) -> str:
    lines = []
    for row in rows[:most]:
        lines.append(f"{row['parameters']}: {row['how']}")
        lines += [f"    given {listed(row['features'])}"] if row["features"] else []
    return "\n".join(lines + ([f"and {len(rows) - most:,} more updates"] if len(rows) > most else []))
