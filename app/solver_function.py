"""Calls a user's Python function in a process of its own, so that a hang or a crash is one failed call."""

import importlib.util
import math
import os
import pickle
import subprocess
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle

from .solver_command import CallFailed, end

# A function itself, or its file and name.
Code = Callable[..., Any] | tuple[Path, str]

_START_SECONDS = 120  # for the interpreter and the user's imports


class Function:
    """Keeps its processes for further calls."""

    def __init__(self, code: Code, outputs: Sequence[str], timeout: float) -> None:
        self._recipe = (code, tuple(outputs), timeout)
        self._idle: list[_Host] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, self._recipe

    @contextmanager
    def session(self) -> Iterator["_Host"]:
        """A caller for one thread."""
        try:
            host = self._idle.pop()
        except IndexError:
            host = _Host(*self._recipe)
        yield host
        self._idle.append(host)


class _Host:
    def __init__(self, code: Code, outputs: tuple[str, ...], timeout: float) -> None:
        self._code, self._outputs, self._timeout = code, outputs, timeout
        self._process: subprocess.Popen[bytes] | None = None

    def __call__(self, values: Mapping[str, float]) -> Sequence[float]:
        if self._process is None:
            command = [sys.executable, "-P", "-m", __name__]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._close = weakref.finalize(self, _close, self._process)
            self._ask((sys.path, cloudpickle.dumps(self._code), self._outputs), _START_SECONDS, fatal=True)
        numbers: Sequence[float] = self._ask(dict(values), self._timeout, fatal=False)
        return numbers

    def _ask(self, question: Any, seconds: float, fatal: bool) -> Any:
        process, late = self._process, threading.Event()
        assert process is not None
        assert process.stdin is not None
        assert process.stdout is not None

        def give_up() -> None:
            late.set()
            end(process)

        alarm = threading.Timer(seconds, give_up)
        alarm.start()
        try:
            pickle.dump(question, process.stdin)
            process.stdin.flush()
            failure, answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            fatal = True
            slow = f"it took longer than the timeout of {seconds:g} s"
            failure = slow if late.is_set() else f"its process died with status {process.wait()}"
        finally:
            alarm.cancel()
        if (failure and fatal) or late.is_set():
            self._close()
            self._process = None
        if failure:
            raise CallFailed(failure)
        return answer


def _close(process: subprocess.Popen[bytes]) -> None:
    end(process)
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _load(code: Code) -> Callable[..., Any]:
    if callable(code):
        return code
    file, name = code
    os.chdir(file.parent)
    sys.path.insert(0, str(file.parent))
    spec = importlib.util.spec_from_file_location(file.stem, file)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(file.stem, module)
    spec.loader.exec_module(module)
    function: Callable[..., Any] = getattr(module, name)
    return function


def _numbers(returned: Any, outputs: Sequence[str]) -> list[float]:
    if isinstance(returned, Mapping):
        returned = [returned[name] for name in outputs]
    returned = returned.tolist() if hasattr(returned, "tolist") else returned
    numbers = [float(value) for value in (returned if isinstance(returned, list | tuple) else [returned])]
    if len(numbers) != len(outputs):
        raise ValueError(f"it returned {len(numbers)} values for {len(outputs)} outputs")
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"it returned {numbers}, not finite numbers")
    return numbers


def _serve() -> None:
    """Answers each question with (failure, answer), until the asking process closes the pipe."""
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # thousands of calls would bury the progress; stderr stays
    sys.path[:], code, outputs = pickle.load(questions)
    function, values = None, {}
    while True:
        try:
            if function is None:
                function, reply = _load(pickle.loads(code)), ("", [0.0])
            else:
                reply = ("", _numbers(function(**values), outputs))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = (
                "" if frame.filename == __file__ else f" in {Path(frame.filename).name}, line {frame.lineno}"
            )
            reply = (f"{type(error).__name__}{place}: {error}", [])
        sys.stdout.flush()
        pickle.dump(reply, answers)
        answers.flush()
        values = pickle.load(questions)


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        _serve()
