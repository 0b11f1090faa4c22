"""Draws repeat bit for bit only on machines that compute alike, so this module warns if a run's do not.

Every process that works on a run notes its kind of machine in the store. So a node that joins late
counts, and so does a resume elsewhere.
"""

import hashlib
import socket
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.manifest import library_versions
from lfgibbs_ray.store import lease

_GROUP, _PREFIX = "writers", "machine-"
_CONSEQUENCE = "so its draws cannot be repeated bit for bit."
_versions = cache(library_versions)


@cache
def _arithmetic() -> str:
    """Return a digest of results that depend on the kernels that BLAS, NumPy and libm pick here."""
    import llvmlite.binding
    import numba
    from scipy import linalg, special

    x = np.random.default_rng(0).random((301, 67)) + 0.1
    single = x.astype(np.float32)
    with threadpool_limits(1):
        gram = x.T @ x
        results = [gram, x @ x[0], single @ single[:9].T, np.linalg.solve(gram, x[0]), linalg.cholesky(gram)]
    results += [function(a) for function in (np.exp, np.log, np.tanh, np.sin) for a in (x, single)]
    results += [x**1.7, x.sum(), special.ndtr(x), special.gammaln(x)]
    # Compiled kernels order their sums to suit the processor that they are compiled for.
    target = getattr(numba.config, "CPU_NAME", None) or llvmlite.binding.get_host_cpu_name()
    return hashlib.sha256(b"".join([target.encode(), *(r.tobytes() for r in results)])).hexdigest()[:12]


def note_machine(job: Job, *, computes: bool = True) -> None:
    """Record this kind of machine. A driver that only hands out work records no arithmetic."""
    backend = job.store.backend
    if job.writer is None or not lease.sees_writer(backend, *job.writer):
        return
    kind = {"versions": _versions(), "arithmetic": _arithmetic() if computes else None}
    key = f"{_GROUP}/{_PREFIX}{hashlib.sha256(repr(kind).encode()).hexdigest()[:12]}.json"
    if backend.get_json(key) is None:
        backend.put_json(key, kind | {"host": socket.gethostname()})


def _noted(job: Job) -> list[Json]:
    backend = job.store.backend
    names = sorted(name for name in backend.children(_GROUP) if name.startswith(_PREFIX))
    kinds = [backend.get_json(f"{_GROUP}/{name}") for name in names if name.endswith(".json")]
    return [kind for kind in kinds if isinstance(kind, dict) and isinstance(kind.get("versions"), dict)]


def unlike_machines(job: Job) -> list[Finding]:
    """Return warnings if the machines that have been noted so far differ."""
    hosts: dict[str, dict[str, str]] = {}  # The keys are the library and then its version.
    arithmetic: dict[str, str] = {}
    for kind in _noted(job):
        for library, version in kind["versions"].items():
            hosts.setdefault(library.removesuffix("-cpu"), {})[str(version)] = str(kind.get("host"))
        if kind.get("arithmetic"):
            arithmetic[str(kind["arithmetic"])] = str(kind.get("host"))
    differing = [
        f"{library} " + " and ".join(f"{version} on {host}" for version, host in sorted(versions.items()))
        for library, versions in hosts.items()
        if len(versions) > 1
    ]
    warnings = []
    if differing:
        cause = f"The run used more than one version of a library ({listed(differing)}), {_CONSEQUENCE}"
        remedy = "Install the same versions wherever it runs or resumes."
        warnings.append(Finding("mixed-versions", cause, remedy))
    if len(arithmetic) > 1:
        cause = (
            f"The run used {len(arithmetic)} kinds of arithmetic (on {listed(sorted(arithmetic.values()))}), "
            f"{_CONSEQUENCE} They are no less valid."
        )
        remedy = (
            "For repeatable draws, use one kind of processor and the same BLAS settings wherever it runs or "
            "resumes."
        )
        warnings.append(Finding("mixed-arithmetic", cause, remedy))
    return warnings
