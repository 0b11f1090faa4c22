"""AWS settings that are corrected while Python runs."""

import re
import sys
import uuid

import pytest
from internals.store import open_s3_clients

import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend

SECRET = "aws_secret_access_key=secret"


@pytest.fixture
def accounts(bucket, service, monkeypatch, tmp_path):
    """The key and region that each bucket's folder demands. Any other folder demands `right`."""
    demands, app = {}, service.server._server.app

    def guarded(environ, respond):
        signed = re.search(r"Credential=(\w+)/\d+/([\w-]+)/", environ["HTTP_AUTHORIZATION"]).groups()
        if signed == demands.get(environ["PATH_INFO"].split("/")[2], ("right", "eu-west-1")):
            return app(environ, respond)
        respond("403 Forbidden", [("Content-Type", "application/xml")])
        return [b"<Error><Code>SignatureDoesNotMatch</Code><Message>No</Message></Error>"]

    monkeypatch.setattr(service.server._server, "app", guarded)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_PROFILE", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    (tmp_path / "config").write_text("[default]\nregion=eu-west-1\n[profile good]\nregion=eu-west-1\n")
    (tmp_path / "credentials").write_text(
        "".join(
            f"[{profile}]\naws_access_key_id={key}\n{SECRET}\n"
            for profile, key in [("default", "right"), ("good", "right"), ("bad", "wrong")]
        )
    )
    return demands


def new_store(bucket):
    return Backend(Address.of(f"{bucket}/{uuid.uuid4().hex}"), patience=0)


def assert_works(backend):
    backend.put("key", b"1")
    assert backend.get("key") == b"1"


def assert_refused(backend):
    with pytest.raises(lf.Error, match="cannot be used"):
        backend.put("key", b"1")


@pytest.mark.parametrize("reopened", [True, False])
@pytest.mark.parametrize(
    ("name", "wrong", "right"),
    [
        ("AWS_ACCESS_KEY_ID", "wrong", "right"),
        ("AWS_PROFILE", "bad", "good"),
        ("AWS_PROFILE", "mistyped", "good"),
        ("AWS_DEFAULT_REGION", "us-west-2", "eu-west-1"),
        ("AWS_DEFAULT_REGION", "no region", "eu-west-1"),
    ],
)
def test_a_corrected_variable_counts(bucket, accounts, monkeypatch, name, wrong, right, reopened):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    monkeypatch.setenv(name, wrong)
    assert_refused(backend := new_store(bucket))
    monkeypatch.setenv(name, right)
    assert_works(Backend(backend.address) if reopened else backend)


def test_an_endpoint_corrected_in_the_config_file_counts(bucket, accounts, service, monkeypatch, tmp_path):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    config = "[default]\nregion=eu-west-1\nendpoint_url=http://127.0.0.1:{}\n"
    (tmp_path / "config").write_text(config.format(service.port))
    assert_works(new_store(bucket))
    (tmp_path / "config").write_text(config.format("no-port"))
    assert_refused(new_store(bucket))
    (tmp_path / "config").write_text(config.format(service.port))
    assert_works(new_store(bucket))


def test_a_new_login_counts_though_no_setting_has_changed(bucket, accounts, tmp_path):
    login = tmp_path / "login.py"
    (tmp_path / "credentials").write_text(f"[default]\ncredential_process={sys.executable} -S {login}\n")
    program = """print('{"Version": 1, "AccessKeyId": "KEY", "SecretAccessKey": "secret"}')"""
    for text in ("raise SystemExit(1)", program.replace("KEY", "wrong")):
        login.write_text(text)
        assert_refused(new_store(bucket))
    login.write_text(program.replace("KEY", "right"))
    assert_works(new_store(bucket))


def test_two_open_stores_keep_their_own_credentials(bucket, accounts, monkeypatch):
    assert_works(first := new_store(bucket))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "other")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    accounts["second"] = ("other", "eu-west-1")
    assert_works(Backend(Address.of(f"{bucket}/second")))
    assert_works(first)


def test_the_same_settings_share_one_client(bucket, accounts):
    assert_works(new_store(bucket))
    before = open_s3_clients()
    assert_works(new_store(bucket))
    assert open_s3_clients() == before
