"""The tests of the store get their internals here. `lfgibbs_ray.store.backend` serves the rest."""

from contextlib import contextmanager

from zarr.core.sync import sync

import lfgibbs_ray as lf
from lfgibbs_ray.pipeline import chains
from lfgibbs_ray.store import backend, lease
from lfgibbs_ray.store.array_names import choose_folders, existing_folder
from lfgibbs_ray.store.checkpoints import Checkpoints
from lfgibbs_ray.store.draws import Draws, Grid
from lfgibbs_ray.store.records import Records
from lfgibbs_ray.store.records import _checksum as record_checksum
from lfgibbs_ray.store.run_store import RECORD_GROUPS, RunStore, _document

# A run cannot be made to interleave its writers, or to meet a fault at one chosen request.
__all__ = ["Checkpoints", "Draws", "Grid", "Records", "RunStore", "lease"]
# These are checked on more names than there is time to run.
__all__ += ["RECORD_GROUPS", "choose_folders", "existing_folder"]
# A forged store needs valid checksums, which no public name writes.
__all__ += ["forged_manifest", "record_checksum"]


@contextmanager
def forged_manifest(store):
    manifest = RunStore(backend.Address.of(store)).manifest()
    yield manifest
    (store / "zarr.json").write_bytes(_document(manifest))


def save_a_figure(folder, name):
    """The commands save figures only at the end of a long study."""
    from lfgibbs_ray.report.figures import panels, save

    save(panels(1, 1)[0], folder, name)


# No setting shortens these waits.


def retry_s3_quickly(patch):
    patch.setattr("lfgibbs_ray.store.bucket._FIRST_PAUSE", 0.01)


def retry_files_only_twice(patch):
    patch.setattr("lfgibbs_ray.store.folder._PAUSES", (0, 0))


def beat_quickly(patch):
    patch.setattr(lease, "_BEAT_SECONDS", 0.1)
    patch.setattr(lease, "_SILENT_SECONDS", 1.5)


def checkpoint_every_sweep(patch):
    patch.setattr(chains, "CHECKPOINT_SECONDS", 0)


# These stand in for another machine, process or release.


def act_as_another_machine(patch):
    patch.setattr(lease, "_machine", lambda: "another")


def act_as_windows(patch):
    patch.setattr("lfgibbs_ray.store.folder.sys", type("sys", (), {"platform": "win32"}))


def forget_which_stores_answered():
    backend._reached.clear()


def look_up_credentials_again(s3_backend):
    sync(s3_backend._medium.fs.set_session(refresh=True))


def store_arrays_under_their_names(patch):
    patch.setattr("lfgibbs_ray.store.draws.choose_folders", lambda names, _: {name: name for name in names})


def skip_a_random_number_on_starting(patch):
    def start(block, original=chains.Block._start):
        block.rng.random()
        return original(block)

    patch.setattr(chains.Block, "_start", start)


def skip_a_random_number_on_restoring(patch):
    def restore(block, *saved, original=chains.Block._restore):
        original(block, *saved)
        block.rng.random()

    patch.setattr(chains.Block, "_restore", restore)


def fail_before_the_result(patch):
    """No code of the user's runs between the last draw and the result."""

    def fail(*_):
        raise lf.Error("A planned failure.")

    patch.setattr("lfgibbs_ray.pipeline.run.conclude", fail)


def open_s3_clients():
    """The server cannot see how many clients there are."""
    from lfgibbs_ray.store import s3_clients

    return len(s3_clients._connected)
