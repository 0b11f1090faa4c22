"""S3 that goes away or refuses, and disks that lack something."""

import errno
import os
import pickle
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from internals.store import (
    Draws,
    Grid,
    Records,
    act_as_windows,
    forget_which_stores_answered,
    lease,
    look_up_credentials_again,
    retry_files_only_twice,
    retry_s3_quickly,
)

import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend


@pytest.fixture
def backend(bucket, service, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")  # boto's own retries would hide ours
    retry_s3_quickly(monkeypatch)
    monkeypatch.setattr(service, "fault", service.fault)
    return Backend(Address.of(f"{bucket}/{uuid.uuid4().hex}"), patience=60)


@pytest.mark.parametrize("fault", [(500, "InternalError"), (502, "BadGateway"), (400, "ExpiredToken")])
def test_every_kind_of_request_outlasts_a_fault(backend, service, fault):
    draws, values = Draws(backend, "posterior", Grid(1, 1, False, 1, 1, 4, 1)), np.ones((1, 4, 1))
    draws.prepare([{"name": "a", "dims": [], "shape": [], "integer": False}], {}, 4, {})
    draws.write(0, 0, {"a": values})
    lazy = draws.dataset()
    for request, expected in [
        (lambda: backend.put("k/a", b"1"), None),
        (lambda: backend.put_new("k/b", b"2"), True),
        (lambda: backend.get("k/a"), b"1"),
        (lambda: backend.delete("k/a"), None),
        (lambda: backend.children("k"), ["b"]),
        (lambda: draws.write(0, 0, {"a": 2 * values}), None),
        (lambda: lazy["a"].values.sum(), 8),
    ]:
        faults = iter([fault] * 2)
        service.fault = lambda method, faults=faults: next(faults, None)
        assert request() == expected and next(faults, None) is None


def test_a_new_worker_waits_for_a_server_that_is_down_and_a_first_request_does_not(backend, service):
    backend.put("key", b"1")
    sent = pickle.dumps(backend.address)
    forget_which_stores_answered()
    service.stop()
    try:
        with pytest.raises(lf.Error, match="cannot be used"):
            Backend(backend.address).get("key")
        with pytest.raises(lf.Error, match="out of reach.*Nothing committed is lost"):
            Backend(pickle.loads(sent), patience=0.1).get("key")
    finally:
        (restart := threading.Timer(1, service.start)).start()
    assert Backend(pickle.loads(sent)).get("key") == b"1"
    restart.join()


def test_credentials_that_lapse_are_looked_up_again(backend, monkeypatch, tmp_path):
    backend.put("key", b"1")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file := tmp_path / "credentials"))
    look_up_credentials_again(backend)  # as in a new worker
    text = "[default]\naws_access_key_id=testing\naws_secret_access_key=testing\n"
    threading.Timer(0.5, file.write_text, [text]).start()
    assert backend.get("key") == b"1" and file.exists()


def test_a_denied_delete_is_an_error(backend, service):
    Records(backend).write("plans/0", np.zeros(1), {})
    service.fault = lambda method: (403, "AccessDenied") if method == "DELETE" else None
    with pytest.raises(lf.Error, match="s3:DeleteObject"):
        Records(backend).delete("plans/0")


def test_a_lease_whose_release_was_lost_does_not_block_its_own_process(backend, service):
    with pytest.raises(KeyboardInterrupt), lease.lease(backend):
        service.fault = lambda method: (500, "InternalError")
        raise KeyboardInterrupt
    service.fault = lambda method: None
    with lease.lease(backend) as (number, _):
        assert number == 2


def test_one_claim_wins_on_a_disk_without_hard_links(tmp_path, monkeypatch):
    def unsupported(*paths):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", unsupported)
    backend = Backend(Address.of(tmp_path))
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: backend.put_new("key", bytes([n])), range(8)))
    assert sum(won) == 1 and backend.get("key") == bytes([won.index(True)])
    assert os.listdir(tmp_path) == ["key"]


def test_only_a_file_open_for_writing_is_forced_to_disk(tmp_path, monkeypatch):
    """As Windows demands."""
    written = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: written.append(os.write(descriptor, b"")))
    Backend(Address.of(tmp_path)).put_durably("key", b"1")
    assert written == [0]


def in_use(monkeypatch, owner, name, times, code=32):
    """Makes a call fail as it does on Windows while another program has the file open."""
    real, refusals = getattr(owner, name), iter(range(times))

    def call(*arguments, **options):
        if next(refusals, None) is None:
            return real(*arguments, **options)
        error = PermissionError(errno.EACCES, "The file is being used by another process")
        error.winerror = code
        raise error

    monkeypatch.setattr(owner, name, call)
    return refusals


@pytest.mark.parametrize("code", [5, 32, None])
def test_a_file_that_is_in_use_on_windows_is_waited_for(tmp_path, monkeypatch, code):
    if code is None:
        act_as_windows(monkeypatch)
    backend = Backend(Address.of(tmp_path))
    for owner, name, request, expected in [
        (os, "replace", lambda: backend.put("k/a", b"1"), None),
        (Path, "read_bytes", lambda: backend.get("k/a"), b"1"),
        (Path, "unlink", lambda: backend.put_new("b", b"2"), True),
        (Path, "unlink", lambda: backend.delete("k/a"), None),
        (Path, "rmdir", lambda: backend.delete("k"), None),
    ]:
        refusals = in_use(monkeypatch, owner, name, 2, code)
        assert request() == expected and next(refusals, None) is None
    in_use(monkeypatch, os, "link", 1, code)
    in_use(monkeypatch, os, "replace", 2, code)
    assert backend.put_new("c", b"3") and sorted(os.listdir(tmp_path)) == ["b", "c"]


def test_a_file_that_stays_in_use_is_an_error_and_keeps_its_contents(tmp_path, monkeypatch):
    retry_files_only_twice(monkeypatch)
    (backend := Backend(Address.of(tmp_path))).put("key", b"1")
    in_use(monkeypatch, os, "replace", 3)
    with pytest.raises(lf.Error, match="used by another process"):
        backend.put("key", b"2")
    assert backend.get("key") == b"1" and os.listdir(tmp_path) == ["key"]
