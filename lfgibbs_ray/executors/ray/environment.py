"""Workers get the caller's environment variables, so that a simulator acts as it does in the caller.

The variables travel through Ray and never enter the store. Secrets, and variables that describe this machine,
are not sent to a cluster.
"""

import os
import re
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import psutil

# Ray sets these for each worker, and more threads would change how sums round.
_SET_PER_WORKER = re.compile(
    r"_?RAY_.*|SPT_NOENV|(OMP|OPENBLAS|GOTO|MKL|BLIS|NUMBA|NUMEXPR)_NUM_THREADS|VECLIB_MAXIMUM_THREADS"
)
_OF_A_MACHINE = re.compile(
    # folders and programs
    r"(|MAN|INFO|CLASS|MODULE|C|GO|(LIBRARY|PKG_CONFIG|CMAKE_PREFIX|.*INCLUDE|NODE|CUDA)_)PATH"
    r"|(.*_)?HOME|(OLD)?PWD|TMP(DIR)?|TEMP|SHELL|SHLVL|_|BASH_.*"
    r"|(LD|DYLD|XDG|_?CONDA|MAMBA|UV|PIP|PYENV|_*LMOD|MODULES)_.*|PYTHON.*|VIRTUAL_ENV.*|LOADEDMODULES"
    r"|SYSTEMROOT|WINDIR|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA|__.*"
    # the login, and the network
    r"|USER(NAME)?|LOGNAME|HOST(NAME)?|MAIL|DISPLAY|XAUTHORITY|TERM|TMUX|LANG(UAGE)?|(LC|SSH|DBUS|SUDO)_.*"
    r"|(HTTPS?|FTP|ALL|NO)_PROXY|SSL_CERT_.*|.*_CA_BUNDLE"
    # a scheduler's allocation, and the hardware
    r"|(SLURM|SLURMD|PBS|LSB|LSF|SGE|OMPI|PMIX?|KUBERNETES|KUBERAY)_.*|.*_VISIBLE_(DEVICES|CORES|CHIPS)"
    r"|(OPENBLAS|MKL|OMP|KMP|NPY|NCCL)_.*|NUMBA_(CPU_.*|CACHE_DIR)|GLIBC_TUNABLES|MPLCONFIGDIR",
    re.IGNORECASE,
)
_SECRET_NAME = re.compile(
    r"^(AWS|AZURE|GOOGLE|GCLOUD|CLOUDSDK|FSSPEC|KRB5)|TOKEN|SECRET|PASS(WORD|WD|PHRASE)|CREDENTIAL|APIKEY"
    r"|(^|_)(KEYS?|PASS|PWD|PAT|AUTH|COOKIE|DSN|WEBHOOK)(_|$)",
    re.IGNORECASE,
)
_SECRET_VALUE = re.compile(r"://[^/\s]+@|PRIVATE KEY|password=", re.IGNORECASE)
_ever_set: set[str] = set()


@cache
def _at_launch() -> dict[str, str]:
    with suppress(psutil.Error):
        return psutil.Process().environ()
    return dict(os.environ)


@cache
def _before_any_run() -> dict[str, str]:
    return dict(os.environ)


def remember_names() -> None:
    """Note the names that are set now, so that deleting one later deletes it in the workers too."""
    _ever_set.update(_at_launch(), os.environ)


def _may_leave_this_machine(name: str) -> bool:
    return not (
        _OF_A_MACHINE.fullmatch(name)
        or _SECRET_NAME.search(name)
        or _SECRET_VALUE.search(os.environ.get(name, ""))
    )


@dataclass(frozen=True)
class Environment:
    values: dict[str, str | None] = field(repr=False)  # A deleted name has None.
    complete: bool  # If so, a worker also deletes the names that `values` lacks.
    left_alone: frozenset[str]

    @classmethod
    def of_caller(cls, *, private: bool, set_for_workers: Collection[str] = ()) -> "Environment":
        """Collect the variables. Only a `private` Ray, which this process started here, gets them all.

        What Ray was told to set for workers stands, unless the program has changed it since.
        """
        remember_names()
        left_alone = {name for name in set_for_workers if os.environ.get(name) == _at_launch().get(name)}
        values = {
            name: os.environ.get(name)
            for name in sorted(_ever_set - left_alone)
            if name and not _SET_PER_WORKER.fullmatch(name) and (private or _may_leave_this_machine(name))
        }
        return cls(values, private, frozenset(left_alone))

    def adopt(self) -> None:
        """Set the variables in a worker, and remove what is left of an earlier run's."""
        kept = {
            name: value
            for name, value in _before_any_run().items()
            if not self.complete or name in self.left_alone
        }
        wanted = kept | self.values
        for name in {*os.environ, *wanted}:
            if _SET_PER_WORKER.fullmatch(name) or (value := wanted.get(name)) == os.environ.get(name):
                continue
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
        if hasattr(time, "tzset"):
            time.tzset()
