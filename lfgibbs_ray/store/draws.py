"""This module keeps the draws as a Zarr group that xarray can open.

The dimensions are chain, draw, dataset if there is an ensemble, and then those of the variable.
"""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from lfgibbs_ray.arrays import Array, Arrays, Json
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.array_names import choose_folders, existing_folder, substitute
from lfgibbs_ray.store.backend import Backend, Damaged
from lfgibbs_ray.store.documents import CHUNK_NAMINGS, MARK, USERS_NAME, array_document
from lfgibbs_ray.store.view import GroupView

_MALFORMED = (ValueError, KeyError, TypeError, IndexError, OverflowError, FileNotFoundError)


@dataclass(frozen=True)
class Grid:
    """A grid divides chains and data sets into blocks.

    A chunk never spans two blocks, so it has one writer.
    """

    chains: int
    datasets: int
    ensemble: bool
    block_chains: int
    block_datasets: int
    chunk_draws: int
    chunk_columns: int

    @property
    def dataset_groups(self) -> list[range]:
        return _ranges(self.datasets, self.block_datasets)

    @property
    def blocks(self) -> list[tuple[range, range]]:
        """Return the data sets and the chains of each block."""
        return [
            (group, chains)
            for group in self.dataset_groups
            for chains in _ranges(self.chains, self.block_chains)
        ]

    def leading_chunk(self, shape: Sequence[int]) -> int:
        """Return the chunk length along the first axis of a variable of this shape."""
        return min(shape[0], max(1, self.chunk_columns // int(np.prod(shape[1:]))))

    def slabs(self, outputs: Sequence[Json]) -> Iterator[tuple[str, range, range | None]]:
        """Yield pieces of the posterior that hold every chain and draw, and fit in memory."""
        for output in outputs:
            shape = output["shape"]
            for group in self.dataset_groups:
                for part in _ranges(shape[0], self.leading_chunk(shape)) if shape else [None]:
                    yield output["name"], group, part


def _ranges(total: int, size: int) -> list[range]:
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def _slice(span: range) -> slice:
    return slice(span.start, span.stop)


def recorded_settings(backend: Backend) -> Any:
    """Return the posterior's settings, unverified, or None if it has none."""
    try:
        return backend.get_json(f"{keys.POSTERIOR}/{MARK}")["attributes"]["settings"]
    except (TypeError, KeyError):
        return None


class Draws:
    """This is one result's view of the group, whichever result the stored documents show to other readers.

    The view has `count` draws. Generations take turns with Zarr's two ways to name chunks, so that a result
    and its successor fit in the same arrays, and one document switches from the one to the other.
    """

    def __init__(
        self, backend: Backend, path: str, grid: Grid, count: int | None = None, generation: int = 0
    ) -> None:
        self.backend, self.path, self.grid = backend, path, grid
        self.count, self.naming = count, CHUNK_NAMINGS[generation % 2]
        self._writable: dict[str, Any] = {}
        self._present: set[str] = set()

    def prepare(
        self,
        outputs: Sequence[Json],
        coords: Mapping[str, Sequence[Any]],
        draws: int,
        attributes: Json,
        real_type: str = "float64",
    ) -> None:
        """Write all metadata and labels, but no draws.

        A second call repairs or extends what the first wrote.
        """
        grid, parts = self.grid, {}  # type: ignore[var-annotated]
        group = zarr.create_group(zarr.storage.MemoryStore(parts), attributes=attributes)
        leading = {"chain": (grid.chains, grid.block_chains), "draw": (draws, grid.chunk_draws)}
        leading |= {"dataset": (grid.datasets, grid.block_datasets)} if grid.ensemble else {}
        names = [*leading, *coords, *(output["name"] for output in outputs)]
        folders = choose_folders(names, set(self.backend.children(self.path)))
        renamed = {name: {USERS_NAME: name} for name in names if folders[name] != name}
        of_labels: Json = {"compressors": Crc32cCodec(), "chunk_key_encoding": CHUNK_NAMINGS[0]}
        of_draws: Json = of_labels | {"chunk_key_encoding": self.naming}
        for dim, labels in {**{dim: range(size) for dim, (size, _) in leading.items()}, **coords}.items():
            text = any(isinstance(label, str) for label in labels)
            values = np.array(labels, dtype=np.dtypes.StringDType() if text else None)
            config: Any = {"write_empty_chunks": True}
            group.create_array(
                folders[dim],
                data=values,
                chunks=values.shape,
                dimension_names=[folders[dim]],
                attributes=renamed.get(dim),
                config=config,
                **of_labels,
            )
        for output in outputs:
            shape = tuple(output["shape"])
            group.create_array(
                folders[output["name"]],
                shape=(*(size for size, _ in leading.values()), *shape),
                chunks=(
                    *(chunk for _, chunk in leading.values()),
                    *((grid.leading_chunk(shape), *shape[1:]) if shape else ()),
                ),
                dtype="int64" if output["integer"] else real_type,
                fill_value=np.iinfo(np.int64).min if output["integer"] else np.nan,
                dimension_names=[folders[dim] for dim in (*leading, *output["dims"])],
                attributes=renamed.get(output["name"]),
                **of_draws,
            )
        with warnings.catch_warnings():
            # Zarr 3 has no specification for consolidated metadata yet, but xarray looks for it.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(group.store)
        self._hide_if_changing(folders["draw"], parts[f"{folders['draw']}/c.0"].to_bytes())
        for key in sorted(parts, key=lambda key: key == MARK):
            if self.backend.get(f"{self.path}/{key}") != (data := parts[key].to_bytes()):
                self.backend.put(f"{self.path}/{key}", data)

    def _hide_if_changing(self, folder: str, labels: bytes) -> None:
        """Remove the draw labels from the group's document if they are about to change. xarray reads that
        document, which must never describe labels of another length.
        """
        if self.backend.get(f"{self.path}/{folder}/c.0") in (None, labels):
            return
        group = self.backend.get_json(f"{self.path}/{MARK}")
        try:
            del group["consolidated_metadata"]["metadata"][folder]
        except (TypeError, KeyError):
            return
        self.backend.put(f"{self.path}/{MARK}", json.dumps(group).encode())

    def delete_chunks(self, names: Sequence[str]) -> None:
        """Delete these variables' chunks that are named in this generation's way."""
        present, prefixed = set(self.backend.children(self.path)), self.naming == CHUNK_NAMINGS[0]
        for folder in filter(None, (existing_folder(name, present) for name in names)):
            for chunk in self.backend.children(f"{self.path}/{folder}"):
                if keys.CHUNK.fullmatch(chunk) and chunk.startswith("c") == prefixed:
                    self.backend.delete(f"{self.path}/{folder}/{chunk}")

    def _selection(self, chains: slice, draws: slice, datasets: range) -> tuple[slice, ...]:
        return (chains, draws, _slice(datasets)) if self.grid.ensemble else (chains, draws)

    def _document(self, folder: str) -> Json | None:
        document = array_document(self.backend.get(f"{self.path}/{folder}/{MARK}"), of_draws=True)
        if document is None or len(document["shape"]) < 2:  # An array with one axis holds labels.
            return document
        chains, stored, *rest = document["shape"]
        shape = [chains, stored if self.count is None else self.count, *rest]
        return document | {"shape": shape, "chunk_key_encoding": self.naming}

    def _open(self, name: str, *, read_only: bool) -> Any:
        if existing_folder(name, self._present) is None:
            self._present = set(self.backend.children(self.path))
        folder = existing_folder(name, self._present)
        if folder is None or (document := self._document(folder)) is None:
            raise self._missing(name)
        view = GroupView(self.backend, self.path, {folder: document}, {}, read_only=read_only)
        return zarr.open_array(view, path=folder, mode="r" if read_only else "r+", zarr_format=3)

    def _missing(self, name: str) -> Damaged:
        return Damaged.at(self.backend.address, f"{self.path}/{name}")

    def write(self, block: int, start: int, values: Arrays) -> None:
        """Write a block's `values`, shaped (chains, draws, data sets, ...).

        `start` is a chunk's first draw.
        """
        datasets, chains = self.grid.blocks[block]
        for name, value in values.items():
            if name not in self._writable:
                array = self._open(name, read_only=False)
                self._writable[name] = array.with_config({"write_empty_chunks": True})
            selection = self._selection(_slice(chains), slice(start, start + value.shape[1]), datasets)
            self._writable[name][selection] = value if self.grid.ensemble else value[:, :, 0]

    def read(
        self, name: str, draws: range, datasets: range, chains: range | None = None, part: range | None = None
    ) -> Array:
        """Return one variable's draws, shaped (chains, draws, data sets, ...)."""
        selection = self._selection(_slice(chains or range(self.grid.chains)), _slice(draws), datasets)
        try:
            array = self._open(name, read_only=True)
            value = np.asarray(array[(*selection, _slice(part)) if part else selection])
        except _MALFORMED as error:
            raise self._missing(name) from error
        return value if self.grid.ensemble else value[:, :, None]

    def dataset(self) -> Any:
        """Return the draws as a lazy xarray Dataset. Reading a missing or corrupt chunk raises an error.

        The variables have the user's names. An array that is not of a kind that we write is left out.
        """
        import xarray

        group = self.backend.get_json(f"{self.path}/{MARK}")
        folders = set(self.backend.children(self.path))
        # The stored numbers of the draws may be a successor's.
        shown = sorted(folders - {existing_folder("draw", folders)})
        arrays = {folder: document for folder in shown if (document := self._document(folder))}
        names = {
            folder: str(document["attributes"].pop(USERS_NAME, "")) for folder, document in arrays.items()
        }
        try:
            view = GroupView(self.backend, self.path, arrays, dict(group["attributes"]), read_only=True)
            dataset = xarray.open_zarr(view, chunks=None, consolidated=False, zarr_format=3)
            dataset = dataset.rename({folder: n for folder, n in names.items() if substitute(n) == folder})
            return dataset.assign_coords(draw=np.arange(dataset.sizes["draw"]))
        except _MALFORMED as error:
            raise Damaged.at(self.backend.address, self.path) from error
