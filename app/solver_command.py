"""One call of a user's program: fill the templates, run it with no shell, read the numbers."""

import math
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

# {{name}}, or with a format for programs that read fixed columns: {{name:12.5e}}
FIELD = re.compile(r"\{\{\s*([^\W\d]\w*)\s*(?::([^{}]*))?\}\}")


class CallFailed(Exception):
    """A call gave no numbers; the message says why."""


def fill(template: str, values: Mapping[str, float]) -> str:
    # 13 digits and an exponent fit the 20 columns at which Fortran readers such as CalculiX's cut a field.
    return FIELD.sub(lambda field: format(values[field[1]], (field[2] or ".13g").strip()), template)


def end(process: subprocess.Popen[bytes]) -> None:
    """Kills a process and all that it has started, and waits until they have let go of their files."""
    children = []
    with suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    process.kill()
    process.wait()
    deadline = time.monotonic() + 10
    for child in children:
        with suppress(psutil.Error):
            while child.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.005)


@dataclass(frozen=True)
class Command:
    arguments: tuple[str, ...]
    templates: Mapping[str, str]  # by file name
    files: tuple[Path, ...]
    rules: Mapping[str, tuple[str | None, re.Pattern[str]]]  # by output: the file and the pattern
    timeout: float

    @contextmanager
    def session(self) -> Iterator["Command"]:
        yield self

    def __call__(self, values: Mapping[str, float]) -> Sequence[float]:
        with tempfile.TemporaryDirectory(prefix="betaform-") as name, tempfile.TemporaryFile() as log:
            folder = Path(name)
            for file in self.files:
                shutil.copy(file, folder / file.name)
            for target, template in self.templates.items():
                (folder / target).write_text(fill(template, values), encoding="utf-8")
            arguments = [fill(argument, values) for argument in self.arguments]
            try:
                process = subprocess.Popen(
                    arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT
                )
            except OSError as error:
                raise CallFailed(f"it could not be started: {error.strerror}") from None
            try:
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise CallFailed(f"it took longer than the timeout of {self.timeout:g} s") from None
            finally:
                if process.poll() is None:
                    end(process)
            log.seek(0)
            printed = log.read().decode(errors="replace")
            last = " ".join(printed[-300:].split())
            said = f"; its last words were: {last}" if last else ""
            if status:
                raise CallFailed(f"it ended with status {status}{said}")
            return [self._read(output, folder, printed, said) for output in self.rules]

    def _read(self, output: str, folder: Path, printed: str, said: str) -> float:
        file, pattern = self.rules[output]
        try:
            text = printed if file is None else (folder / file).read_text(errors="replace")
        except OSError:
            raise CallFailed(f"it wrote no file {file}{said}") from None
        matches = list(pattern.finditer(text))
        if not matches:
            raise CallFailed(f"the pattern of '{output}' is not in {file or 'its output'}{said}")
        word = (matches[-1][1] or "").strip()
        # Fortran writes 1.5D+03, and drops the letter from an exponent of three digits.
        plain = re.sub(r"(?<=\d)[dD]|(?<=\d)(?=[-+]\d{3}$)", "e", word)
        if re.match(r"[eEdD][-+]?\d|[.,]?\d", text[matches[-1].end(1) :][:3]):
            raise CallFailed(f"the pattern of '{output}' cuts its number short, at '{word}'")
        with suppress(ValueError):
            if math.isfinite(number := float(plain)):
                return number
        raise CallFailed(f"'{output}' reads '{word[:40]}', which is no finite number")
