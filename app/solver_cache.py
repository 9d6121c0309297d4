"""The answers of a user's solver, kept on disk so that no call is paid for twice."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..reliability.model import Array, ModelError

FILE = "solver-cache.sqlite"
_TABLE = "answers_1"  # the number is the version of the format


@dataclass(frozen=True)
class Cache:
    """`solver` is a digest of all that decides an answer, apart from the inputs."""

    file: Path
    solver: str

    def read(self) -> dict[bytes, Array]:
        with self._open() as database:
            rows = database.execute(f"SELECT inputs, outputs FROM {_TABLE} WHERE solver = ?", (self.solver,))
            return {inputs: np.frombuffer(outputs) for inputs, outputs in rows}

    def add(self, answers: Sequence[tuple[bytes, Array]]) -> None:
        with self._open() as database:
            rows = [(self.solver, inputs, outputs.tobytes()) for inputs, outputs in answers]
            database.executemany(f"INSERT OR REPLACE INTO {_TABLE} VALUES (?, ?, ?)", rows)

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.file, timeout=60)) as database, database:
                columns = "solver TEXT, inputs BLOB, outputs BLOB, PRIMARY KEY (solver, inputs)"
                database.execute(f"CREATE TABLE IF NOT EXISTS {_TABLE} ({columns})")
                yield database
        except sqlite3.Error as error:
            raise ModelError(
                f"the cache {self.file} cannot be used ({error}). It is safe to delete."
            ) from error
