"""This module sends a user's code to the workers, so that nobody has to copy it to each node.

Functions from the user's own modules travel by value, as they stand in the driver. The source
files beside them travel too, for imports made inside a function.
"""

import hashlib
import importlib
import io
import os
import random
import sys
import sysconfig
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from lfgibbs_ray.errors import Error
from lfgibbs_ray.executors.ray.child_processes import share_with_children
from lfgibbs_ray.executors.ray.environment import Environment

_MOST_SOURCE_BYTES = 20_000_000  # A script may lie in a huge folder, which must not be sent whole.
_LIBRARY_FOLDERS = ("stdlib", "purelib", "platlib", "scripts")
_INSTALLED = tuple(os.path.realpath(sysconfig.get_path(name)) + os.sep for name in _LIBRARY_FOLDERS)
# In a worker, this maps each of the driver's folders to the digest of its sources and their place here.
_in_place: dict[str, tuple[str, str]] = {}


def _numpy_global_state() -> Any:
    return np.random.mtrand._rand


def _python_global_state() -> Any:
    return random._inst  # type: ignore[attr-defined]


class _Pickler(cloudpickle.Pickler):
    """This pickler sends global random state by reference. A copy would repeat its noise in every shard."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.functions: list[FunctionType] = []
        self.by_value: list[Any] = []  # These are functions and classes.
        self.latest: Any = None

    def reducer_override(self, value: Any) -> Any:
        self.latest = value
        if isinstance(value, FunctionType) and _is_local(sys.modules.get(value.__module__), value.__module__):
            self.functions.append(value)
        for find in (_numpy_global_state, _python_global_state):
            if value is find():
                return find, ()
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, FunctionType | type):
            self.by_value += [] if value.__module__ == "builtins" else [value]
        return reduced


def _is_local(module: ModuleType | None, name: str | None) -> bool:
    if (name or "").partition(".")[0] == __name__.partition(".")[0]:
        return False
    path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if not isinstance(path, str):
        return name == "__main__" or module is None
    return (
        path.endswith(".py") and "-packages" not in path and not os.path.realpath(path).startswith(_INSTALLED)
    )


def _import_root(function: FunctionType) -> Path:
    if not (file := function.__globals__.get("__file__")):
        return Path.cwd()  # The function comes from a notebook.
    path = Path(file).resolve()
    return path.parents[
        min(function.__module__.count(".") + (path.stem == "__init__"), len(path.parents) - 1)
    ]


def _sources(root: Path) -> dict[str, bytes]:
    """Read the modules and packages in `root`."""
    files = sorted(root.glob("*.py"))
    for folder in sorted(root.glob("*/")):
        # A folder that has been imported is a package even without __init__.py.
        imported_from = getattr(sys.modules.get(folder.name), "__path__", ())
        is_package = os.path.isfile(folder / "__init__.py") or str(folder) in imported_from
        if is_package and folder.name != __name__.partition(".")[0]:
            files += sorted(folder.rglob("*.py"))
    sources, size = {}, 0
    for file in files:
        readable = os.path.isfile(file) and os.access(file, os.R_OK)
        if readable and (size := size + file.stat().st_size) < _MOST_SOURCE_BYTES:
            sources[file.relative_to(root).as_posix()] = file.read_bytes()
    return sources


@dataclass(frozen=True)
class Shipment:
    payload: bytes
    sources: dict[str, dict[str, bytes]]
    folder: str
    environment: Environment
    identity: str

    def unpack(self) -> Any:
        """Set up the driver's environment, folder and sources, and return a fresh copy of the value."""
        self.environment.adopt()
        if os.path.isdir(self.folder):
            os.chdir(self.folder)  # A simulator's relative paths then mean what they do in the driver.
        for root, files in self.sources.items():
            _put_in_place(root, files)
        try:
            value, definitions = cloudpickle.loads(self.payload)
        except ImportError as error:
            raise Error(
                f"A worker cannot load the model: {error}. Install that package on every node."
            ) from error
        share_with_children(self.identity, definitions, self.unpack)
        return value


def _put_in_place(root: str, files: dict[str, bytes]) -> None:
    digest = hashlib.sha256(repr(files).encode()).hexdigest()
    if _in_place.get(root, ("",))[0] != digest:
        if all(
            os.path.isfile(path := Path(root, name)) and path.read_bytes() == data
            for name, data in files.items()
        ):
            location = root
        else:
            location = tempfile.mkdtemp(prefix="lfgibbs-")
            for name, data in files.items():
                Path(location, name).parent.mkdir(parents=True, exist_ok=True)
                Path(location, name).write_bytes(data)
        # Ray reuses workers, which may hold an earlier version of these modules, or others of the same name.
        tops = {name.partition("/")[0].removesuffix(".py") for name in files} - {"__main__"}
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in tops and _is_local(module, name):
                del sys.modules[name]
        _in_place[root] = digest, location
        importlib.invalidate_caches()
    if _in_place[root][1] in sys.path:
        sys.path.remove(_in_place[root][1])
    sys.path.insert(0, _in_place[root][1])


def _unpicklable(pickler: _Pickler, error: Exception) -> Error:
    culprit = pickler.latest
    for function in pickler.functions:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        reachable = {**function.__globals__, **{name: cell.cell_contents for name, cell in cells}}
        for name, value in reachable.items():
            holds = value is culprit or any(
                part is culprit for part in getattr(value, "__dict__", {}).values()
            )
            if holds and name in (*function.__code__.co_names, *function.__code__.co_freevars):
                culprit = f"`{name}` in {function.__qualname__}, which holds {culprit!r},"
                break
    return Error(
        f"The model cannot be sent to the workers: {culprit} cannot be pickled ({error}). Create that object "
        "inside the function that uses it."
    )


def pack(value: Any, environment: Environment) -> Shipment:
    local = [m for name, m in list(sys.modules.items()) if name != "__main__" and m and _is_local(m, name)]
    already = cloudpickle.list_registry_pickle_by_value()
    local = [m for m in local if sys.modules.get(m.__name__) is m and m.__name__ not in already]
    failure: Error | None = None
    # By reference is the second choice: a worker then imports the module, and makes its own globals.
    for by_value in (set(local), set()):
        pickler = _Pickler(file := io.BytesIO())
        try:
            for module in by_value:
                cloudpickle.register_pickle_by_value(module)
            pickler.dump((value, pickler.by_value))  # The list fills while the value is pickled.
        except Exception as error:
            failure = _unpicklable(pickler, error)
            continue
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
        sources = {str(root): _sources(root) for root in sorted({_import_root(f) for f in pickler.functions})}
        return Shipment(file.getvalue(), sources, os.getcwd(), environment, uuid.uuid4().hex)
    assert failure is not None
    raise failure
