"""Counting the steps of a series that lead to each new time, both for hidden states and for rows."""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.times import Timeline, whole_steps

# Each absent step is simulated for every draw. Beyond these, a slip in the label is far likelier.
_MOST_ABSENT, _MOST_ABSENT_PER_ENTRY = 10_000, 10


def steps_ahead(
    fitted: Timeline, gaps: Array, labels: list[object], name: str, *, counted: bool, as_given: bool
) -> tuple[Array, list[str]]:
    """Return the number of steps in each gap, and a remark if that is a guess. The gaps end at `labels`.

    `counted` says whether gaps are numbers of steps, and `as_given` whether the user said that each is one.
    """
    ones, step = np.ones(len(gaps), np.int64), fitted.step
    if not len(gaps) or not counted or (as_given and fitted.absent):
        return ones, []
    steps = whole_steps(gaps, step) if step else 0 * ones
    if not (step and fitted.ruler.label and (fitted.ruler.plain_holes or fitted.ruler.certain)):
        remark = (
            f"The times in {name!r} do not tell how many steps lie between them, so each new one is one step."
        )
        return ones, [remark] * bool((steps != 1).any() and not as_given)
    if not steps.all():
        raise Error(
            f"{label_key(labels[steps.argmin()])} in {name!r} is not a whole number of steps after the time "
            "before it. The fitted times are evenly spaced, so new ones must go on in the same way."
        )
    if (absent := (steps - 1.0).sum()) > max(_MOST_ABSENT, _MOST_ABSENT_PER_ENTRY * len(fitted.times)):
        raise Error(
            f"The new times in {name!r}, such as {label_key(labels[steps.argmax()])}, skip {absent:,.0f} "
            "steps, each of which would have to be simulated. Check that they are written like the fitted "
            "ones."
        )
    return steps, []
