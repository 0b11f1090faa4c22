"""Tables that no package holds. Each is downloaded once, from a fixed commit, and checked at every use."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

import lfgibbs_ray as lf


def digest(table: pd.DataFrame) -> str:
    """Return the SHA-256 of a table of numbers.

    The values are taken in single precision, since two parsers can differ in a double's last digit.
    """
    return hashlib.sha256(",".join(table.columns).encode() + table.to_numpy("<f4").tobytes()).hexdigest()


@dataclass(frozen=True)
class Download:
    """`checksum` is the `digest` of the parsed table, and not a hash of the file's bytes.

    Most of the files are archives or programs, and only the table in each matters here.
    """

    url: str
    parse: Callable[[Path], pd.DataFrame]
    checksum: str

    def __call__(self) -> pd.DataFrame:
        import pooch

        file = Path(pooch.retrieve(self.url, known_hash=None))
        try:
            table = self.parse(file)
            if (found := digest(table)) != self.checksum:
                raise ValueError(f"its checksum is {found}, and should be {self.checksum}")
        except (BadZipFile, LookupError, ValueError) as error:
            file.unlink()  # Otherwise pooch would return the same bad file next time.
            raise lf.Error(f"{self.url} does not hold the expected table: {error}") from error
        return table
