"""The result folder. Files arrive whole or not at all, and a verified result is never written over."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..reliability.model import Array
from .mistakes import InputError
from .problem import Problem
from .result import read_result

KEPT = "last-verified"
_RESULT = "result.json"
_OURS = (
    _RESULT,
    "report.html",
    *(f"design.{end}" for end in ("vtu", "png", "stl", "inp", "dxf", "svg")),
    *(f"{picture}.png" for picture in ("stress", "sequences", "fatigue")),
)


def prepare(folder: Path) -> None:
    """Fails now, not after an hour's work, if the folder cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None


@contextmanager
def staged(folder: Path, verified: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` once all of them are safely on disk."""
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield scratch
        written = sorted(scratch.iterdir(), key=lambda file: file.name == _RESULT)
        for file in written:
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
        if (scratch / _RESULT).exists():
            _clear(folder, {file.name for file in written}, keep=not verified and _is_verified(folder))
        for file in written:
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_verified(folder: Path) -> bool:
    try:
        return read_result(folder).status == "verified"
    except InputError:
        return False


def _clear(folder: Path, coming: set[str], keep: bool) -> None:
    """Leaves no file of the earlier result to be taken for part of the new one."""
    if keep:
        (folder / KEPT).mkdir(exist_ok=True)
    for name in _OURS:
        if keep:
            (folder / KEPT / name).unlink(missing_ok=True)
        if keep and (folder / name).exists():
            (folder / name).replace(folder / KEPT / name)
        elif name not in coming:
            (folder / name).unlink(missing_ok=True)


def read_design(problem: Problem, folder: Path) -> Array:
    """The design that an earlier run left in `folder`."""
    earlier = read_result(folder)
    if missing := [name for name in problem.named.names if name not in earlier.design]:
        raise InputError(f"{folder}: that result has no value for the design variable '{missing[0]}'")
    if extra := [name for name in earlier.design if name not in problem.named.names]:
        raise InputError(f"{folder}: that result sizes '{extra[0]}', which is no design variable here")
    named = np.array([earlier.design[name] for name in problem.named.names], float)
    if not problem.cells:
        if earlier.counts.get("cells"):
            raise InputError(f"{folder}: that result is a shape, but this problem has no [topology]")
        return named
    file = (folder if folder.is_dir() else folder.parent) / "design.vtu"
    return np.concatenate([named, *(part.read_density(file) for part in problem.parts if part.cells)])
