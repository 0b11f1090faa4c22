"""A process's hidden paths are stored in records that each hold a span of draws and series.

This module joins them, and puts their rows back in the table's order.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, join_rows, under
from lfgibbs_ray.notes import PathPlan
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.records import Records


@dataclass(frozen=True)
class StoredPaths:
    records: Records
    draws: int  # The run has so many in each chain.
    chains: int
    plan: PathPlan
    arrays: Arrays

    @classmethod
    def of(cls, records: Records, draws: int, chains: int) -> "StoredPaths | None":
        if not records.is_marked(keys.path_plan(draws)):
            return None
        arrays, notes = records.read_bundle(keys.path_plan(draws))
        return cls(records, draws, chains, typed(PathPlan, notes), arrays)

    @property
    def picks(self) -> Array:
        """The paths belong to these draws of each chain."""
        return self.arrays["picks"]

    @property
    def labels(self) -> Arrays:
        """These are the table's columns of series and of times, where it has them."""
        return under("labels", self.arrays)

    @property
    def rows_by_series(self) -> list[Array]:
        return np.split(self.arrays["order"], np.cumsum(self.arrays["lengths"])[:-1])

    def read(self, kind: str) -> Arrays:
        """Return the "states", or the outputs simulated one row "ahead", as (chains, picks, rows, ...)."""
        order, spans = self.arrays["order"], range(len(self.plan.spans))
        joined = join_rows(
            [under(kind, self.records.read_bundle(keys.paths(self.draws, at))[0]) for at in spans]
        )
        return {
            name: cells.reshape(self.chains, len(self.picks), len(order), *cells.shape[1:])[
                :, :, np.argsort(order)
            ]
            for name, cells in joined.items()
        }
