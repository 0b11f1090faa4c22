import urllib.request

import pytest
from moto.server import ThreadedMotoServer


class Service:
    """Moto's S3 on loopback, which can go down, or answer with the error that `fault(method)` gives."""

    def __init__(self):
        self.port, self.fault = 0, lambda method: None
        self.start()

    def start(self):
        self.server = ThreadedMotoServer("127.0.0.1", self.port, verbose=False)
        self.server.start()
        self.port, app = self.server.get_host_and_port()[1], self.server._server.app

        def faulty(environ, respond):
            if not (fault := self.fault(environ["REQUEST_METHOD"])):
                return app(environ, respond)
            respond(f"{fault[0]} Error", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{fault[1]}</Code><Message>{fault[1]}</Message></Error>".encode()]

        self.server._server.app = faulty

    def stop(self):
        self.server.stop()
        self.server._server.server_close()


@pytest.fixture(scope="module")
def service():
    service = Service()
    yield service
    service.stop()


@pytest.fixture(scope="module")
def bucket(service):
    endpoint = f"http://127.0.0.1:{service.port}"
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/bucket", method="PUT"))
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        yield "s3://bucket"
