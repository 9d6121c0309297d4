"""The checkpoint of a run: one file, from which the run goes on as if it had never stopped."""

import hashlib
import json
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..optimize.outcome import Iteration, Monitor, Options
from ..reliability.model import Array
from .folder import staged
from .mistakes import InputError
from .problem import Problem
from .result import json_data

FORMAT = 1
FILE = "checkpoint.npz"

_LEAST_SECONDS = 2.0
_SHARE = 0.02  # of the run's time, at most, goes to saving


class Recorder(Monitor):
    """Keeps the history of a run, passes each step on, and saves a checkpoint now and then."""

    def __init__(self, callback: Callable[[Iteration], None] | None) -> None:
        self.history: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self._callback = callback
        self._folder: Path | None = None
        self._identity: dict[str, str] = {}
        self._saved: dict[str, Mapping[str, Array]] = {}
        self._recalled: dict[str, Mapping[str, Array]] = {}
        self._lengths: dict[str, int] = {}
        self._earlier: list[dict[str, Any]] = []
        self._due = time.monotonic() + _LEAST_SECONDS

    def __reduce__(self) -> tuple[type[Monitor], tuple[()]]:
        return Monitor, ()  # a worker neither reports nor saves

    def keep_in(self, folder: Path, problem: Problem, options: Options, resume: bool) -> None:
        self._folder, self._identity = folder, _identity(problem, options)
        if resume and (folder / FILE).exists():
            self._read(folder / FILE)
            return
        if resume:
            self.warnings.append(f"There was no checkpoint in {folder}, so the run began at its start.")
        self._write()

    def discard(self) -> None:
        if self._folder:
            (self._folder / FILE).unlink(missing_ok=True)

    def step(self, iteration: Iteration) -> None:
        self.history.append(json_data(iteration))
        if self._callback:
            self._callback(iteration)

    def store(self, key: str, state: Callable[[], Mapping[str, Array]]) -> None:
        began = time.monotonic()
        if self._folder is None or began < self._due:
            return
        self._saved[key] = {name: np.array(value) for name, value in state().items()}
        self._lengths[key] = len(self.history)
        self._write()
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _SHARE)

    def recall(self, key: str) -> Mapping[str, Array] | None:
        if key in self._recalled:
            self.history = self._earlier[: self._lengths[key]]
        return self._recalled.pop(key, None)

    def _write(self) -> None:
        assert self._folder is not None
        entries = [(key, name) for key, state in self._saved.items() for name in state]
        index = {
            "format": FORMAT,
            "identity": self._identity,
            "entries": entries,
            "lengths": self._lengths,
            "history": max(self.history, self._earlier, key=len),
        }
        arrays = [self._saved[key][name] for key, name in entries]
        try:
            with staged(self._folder) as scratch:
                np.savez(scratch / FILE, *arrays, index=np.frombuffer(json.dumps(index).encode(), np.uint8))
        except OSError as error:
            self.warnings.append(f"A checkpoint could not be written: {error.strerror}.")

    def _read(self, file: Path) -> None:
        anew = "Leave out --resume to start anew."
        try:
            with np.load(file, allow_pickle=False) as stored:
                index = json.loads(stored["index"].tobytes())
                if index["format"] > FORMAT:
                    raise InputError(f"{file} was written by a later betaform. Upgrade it.")
                if changed := [
                    what for what, digest in self._identity.items() if index["identity"][what] != digest
                ]:
                    raise InputError(f"cannot resume: {changed[0]} changed since {file} was written. {anew}")
                for place, (key, name) in enumerate(index["entries"]):
                    self._saved[key] = {**self._saved.get(key, {}), name: stored[f"arr_{place}"]}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"cannot resume: {file} is damaged. {anew}") from None
        self._recalled, self._lengths, self._earlier = dict(self._saved), index["lengths"], index["history"]


def _identity(problem: Problem, options: Options) -> dict[str, str]:
    """Digests of all that decides the design. Comments and layout of the file do not."""
    choices = [options.method, options.reliability, options.optimizer, options.starts, options.settings.seed]
    contents = {
        "the problem": json.dumps(
            problem.source.data, default=lambda code: getattr(code, "__name__", "")
        ).encode(),
        "a file that the problem uses": b"".join(
            hashlib.sha256(file.read_bytes()).digest() for file in problem.files if file.is_file()
        ),
        "the method or the seed": json.dumps(choices).encode(),
    }
    return {what: hashlib.sha256(content).hexdigest() for what, content in contents.items()}
