import pytest
from cli.commands import read_by_run
from cli.table_models import ignoring


@pytest.fixture
def read(tmp_path):
    """The function returns the table that `lfgibbs run` makes of a file, or of a file's text."""

    def read(content, model=ignoring, **flags):
        if isinstance(content, str):
            (tmp_path / "table").write_text(content, encoding="utf-8")
            content = tmp_path / "table"
        return read_by_run(model, content, **flags)[0]

    return read
