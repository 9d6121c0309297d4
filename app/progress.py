"""Shows on standard error that work goes on: one live line on a terminal, else a line now and then."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..optimize.outcome import Iteration
from .summary import printable

_LOG_SECONDS = 2.0


class Display:
    def __init__(self, status: Any, sign: float) -> None:
        self._status, self._sign = status, sign
        self._began = time.monotonic()
        self._due = 0.0
        self._steps = 0

    def say(self, message: str) -> None:
        now = time.monotonic()
        line = printable(f"[{now - self._began:6.1f} s] {message}")
        if self._status:
            from rich.text import Text

            self._status.update(Text(line, no_wrap=True, overflow="ellipsis"))
        elif now >= self._due:
            sys.stderr.write(line + "\n")
            self._due = now + max(_LOG_SECONDS, (now - self._began) / 30)

    def step(self, iteration: Iteration) -> None:
        self._steps += 1
        betas = "".join(f"  beta({name}) {beta:.3f}" for name, beta in list(iteration.betas.items())[:3])
        cost, change = self._sign * iteration.cost, iteration.change
        self.say(
            f"iteration {self._steps}  objective {cost:.6g}{betas}  change {change:.1e}  {iteration.stage}"
        )


@contextmanager
def display(sign: float = 1.0) -> Iterator[Display]:
    """`sign` turns a cost back into the objective that the user wrote."""
    if not sys.stderr.isatty():
        yield Display(None, sign)
        return
    from rich.console import Console

    with Console(stderr=True).status("working") as status:
        yield Display(status, sign)


def announce_compilation() -> None:
    """Says so, once, if numba has to compile a kernel rather than load it."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: Any) -> None:
            if not self.said:
                self.said = True
                sys.stderr.write("Compiling kernels for this machine. They are cached for later runs.\n")

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
