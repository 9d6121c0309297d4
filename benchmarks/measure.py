"""What all benchmarks share: clocks, peak memory and tables."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
CASES = ROOT / "cases"
BETAFORM = str(Path(sys.executable).with_name("betaform"))


@dataclass(frozen=True)
class Process:
    """A command that has ended."""

    seconds: float
    megabytes: float  # peak resident memory
    output: str


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = psutil.virtual_memory().total / 2**30
    processor = name[1] if name else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"


def seconds(work, repeats=5):
    """The median time of `work()`, after one call that is not counted."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def process(command, environment=None, allowed=(0,)) -> Process:
    """Runs a command in a process of its own, with further environment variables."""
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(
            command, stdout=output, stderr=errors, cwd=ROOT, env=os.environ | (environment or {})
        )
        _, status, usage = os.wait4(child.pid, 0)
        elapsed = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if child.returncode not in allowed:
            raise RuntimeError(f"{command} ended with {child.returncode}:\n{errors.read()[-2000:]}")
        unit = 1 if sys.platform == "darwin" else 1024
        return Process(elapsed, usage.ru_maxrss * unit / 1e6, output.read())


def betaform(command, file, *options, environment=None):
    """Runs the installed command on a problem file; gives the process and its result."""
    with tempfile.TemporaryDirectory() as out:
        arguments = [BETAFORM, command, str(file), "--json", "--out", out, *options]
        ended = process(arguments, environment, allowed=(0, 3))
    return ended, json.loads(ended.output)


def table(header, rows) -> None:
    """Prints a Markdown table, each row as soon as it is made."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
