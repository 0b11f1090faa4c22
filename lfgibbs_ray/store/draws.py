"""The draws: a Zarr group that xarray opens, with dimensions chain, draw, [dataset], and the rest."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import WrapperStore

from lfgibbs_ray.arrays import Array, Arrays, Json
from lfgibbs_ray.store.backend import Address, Backend, Damaged


@dataclass(frozen=True)
class Grid:
    """How rows fall into blocks. A chunk never spans two blocks, so it has one writer."""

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
        """The data sets and the chains of each block."""
        return [
            (group, chains)
            for group in self.dataset_groups
            for chains in _ranges(self.chains, self.block_chains)
        ]

    def leading_chunk(self, shape: Sequence[int]) -> int:
        """The chunk length along a variable's own first axis."""
        return min(shape[0], max(1, self.chunk_columns // int(np.prod(shape[1:]))))

    def slabs(self, outputs: Sequence[Json]) -> Iterator[tuple[str, range, range | None]]:
        """Pieces of the posterior that hold every chain and draw, and fit in memory."""
        for output in outputs:
            shape = output["shape"]
            for group in self.dataset_groups:
                for part in _ranges(shape[0], self.leading_chunk(shape)) if shape else [None]:
                    yield output["name"], group, part


def _ranges(total: int, size: int) -> list[range]:
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def _slice(span: range) -> slice:
    return slice(span.start, span.stop)


class _Verified(WrapperStore):  # type: ignore[type-arg]
    """Zarr would read a missing chunk as the fill value."""

    address: Address

    def _with_store(self, store: Any) -> "_Verified":
        other = type(self)(store)
        other.address = self.address
        return other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        buffer = await self._store.get(key, prototype, byte_range)
        if key.rpartition("/")[2].startswith("c."):
            data = b"" if buffer is None else buffer.to_bytes()
            if len(data) < 4 or google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little"):
                raise Damaged.at(self.address, key)
        return buffer


class Draws:
    def __init__(self, backend: Backend, path: str, grid: Grid) -> None:
        self.backend, self.path, self.grid = backend, path, grid
        self._writable: dict[str, Any] = {}

    def prepare(
        self, outputs: Sequence[Json], coords: Mapping[str, Sequence[Any]], draws: int, attributes: Json
    ) -> None:
        """Write all metadata and labels, and no draws. Doing it again repairs or extends them."""
        grid, parts = self.grid, {}  # type: ignore[var-annotated]
        group = zarr.create_group(zarr.storage.MemoryStore(parts), attributes=attributes)
        leading = {"chain": (grid.chains, grid.block_chains), "draw": (draws, grid.chunk_draws)}
        leading |= {"dataset": (grid.datasets, grid.block_datasets)} if grid.ensemble else {}
        common: Json = {
            "compressors": Crc32cCodec(),
            "chunk_key_encoding": {"name": "default", "separator": "."},
        }
        for dim, labels in {**{dim: range(size) for dim, (size, _) in leading.items()}, **coords}.items():
            text = any(isinstance(label, str) for label in labels)
            values = np.array(labels, dtype=np.dtypes.StringDType() if text else None)
            config: Any = {"write_empty_chunks": True}
            group.create_array(
                dim, data=values, chunks=values.shape, dimension_names=[dim], config=config, **common
            )  # type: ignore[arg-type]
        for output in outputs:
            shape = tuple(output["shape"])
            group.create_array(
                output["name"],
                shape=(*(size for size, _ in leading.values()), *shape),
                chunks=(
                    *(chunk for _, chunk in leading.values()),
                    *((grid.leading_chunk(shape), *shape[1:]) if shape else ()),
                ),
                dtype="int64" if output["integer"] else "float64",
                fill_value=np.iinfo(np.int64).min if output["integer"] else np.nan,
                dimension_names=[*leading, *output["dims"]],
                **common,
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Zarr 3 has no specification for it yet, but xarray looks for it
            zarr.consolidate_metadata(group.store)
        for key in sorted(parts, key=lambda key: key == "zarr.json"):
            if self.backend.get(f"{self.path}/{key}") != (data := parts[key].to_bytes()):
                self.backend.put(f"{self.path}/{key}", data)

    def _selection(self, chains: slice, draws: slice, datasets: range) -> tuple[slice, ...]:
        return (chains, draws, _slice(datasets)) if self.grid.ensemble else (chains, draws)

    def write(self, block: int, start: int, values: Arrays) -> None:
        """`values` are (chains, draws, data sets, ...), and `start` is the first draw of a chunk."""
        datasets, chains = self.grid.blocks[block]
        with self.backend.explained():
            for name, value in values.items():
                if name not in self._writable:
                    array = zarr.open_array(
                        self.backend.store, path=f"{self.path}/{name}", mode="r+", zarr_format=3
                    )
                    self._writable[name] = array.with_config({"write_empty_chunks": True})
                selection = self._selection(_slice(chains), slice(start, start + value.shape[1]), datasets)
                self._writable[name][selection] = value if self.grid.ensemble else value[:, :, 0]

    def _verified_store(self) -> _Verified:
        store = _Verified(self.backend.store.with_read_only(True))
        store.address = self.backend.address
        return store

    def read(
        self, name: str, draws: range, datasets: range, chains: range | None = None, part: range | None = None
    ) -> Array:
        """(chains, draws, data sets, ...)."""
        with self.backend.explained():
            array = zarr.open_array(
                self._verified_store(), path=f"{self.path}/{name}", mode="r", zarr_format=3
            )
            selection = self._selection(_slice(chains or range(self.grid.chains)), _slice(draws), datasets)
            value = np.asarray(array[(*selection, _slice(part)) if part else selection])
        return value if self.grid.ensemble else value[:, :, None]

    def dataset(self) -> Any:
        """Lazy, and an error on reading a chunk that is missing or corrupt."""
        import xarray

        try:
            return xarray.open_zarr(
                self._verified_store(), group=self.path, chunks=None, consolidated=False, zarr_format=3
            )
        except (ValueError, KeyError, FileNotFoundError) as error:
            raise Damaged.at(self.backend.address, self.path) from error
