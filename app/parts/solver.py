"""`[solvers.NAME]`: the user's own solver, whose outputs are names in formulas."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...reliability.estimate import Settings
from ...reliability.model import Array, Model
from ..expression import FormulaError, Node, leaves, output
from ..mistakes import Key, suggest
from ..schema.document import Document
from ..schema.solver import OutputSection, SolverSection
from ..scope import Scope
from ..solver_cache import FILE, Cache
from ..solver_command import FIELD, Command, fill
from ..solver_function import Function
from ..solver_model import SolverModel, Steps
from ..tape import Tape
from ..text import read_text
from ..variables import read_design_space, read_random_model
from .part import Delivery, Part


def parts(document: Document, scope: Scope) -> list[Part]:
    return [SolverPart(name, section, scope) for name, section in document.solvers.items()]


class SolverPart(Part):
    def __init__(self, name: str, section: SolverSection, scope: Scope) -> None:
        self._name, self._section, self._key = name, section, ("solvers", name)
        self._outputs = list(section.outputs)
        self._formulas = (
            section.inputs if isinstance(section.inputs, dict) else {n: n for n in section.inputs}
        )
        self._sources: list[Path] = []  # the files on which its answers depend
        self._reused = 0
        self.budget = section.max_calls
        for found in self._outputs:
            scope.claim(found, (*self._key, "outputs"))
        # A function that a Python program hands over is that program's own code.
        if not scope.allow_code and not callable(section.python):
            message = "this file would run a program or Python code. If you trust it, add --allow-code."
            scope.mistake(self._key, message)

    @property
    def solves(self) -> int:
        return self._model.calls

    def offers(self) -> Iterable[str]:
        return self._outputs

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        if arguments:
            raise FormulaError(f"'{name}' is an output of the solver '{self._name}', and takes no arguments")
        return output(self, self._outputs.index(name))

    def bind(self, scope: Scope) -> None:
        section = self._section
        self.inputs = tuple(
            scope.formula(text, (*self._key, "inputs", n)) for n, text in self._formulas.items()
        )
        files = tuple(self._file(scope, name, "files") for name in section.files)
        self._solver = self._command(scope, files) if section.command else self._function(scope)

    def finish(self, scope: Scope) -> None:
        section, space = self._section, read_design_space(scope)
        random = read_random_model(scope, space.start)
        if random is None or scope.failed:
            return
        spreads, floors = np.zeros((2, len(self.inputs)))
        low, high = np.full(len(self.inputs), -np.inf), np.full(len(self.inputs), np.inf)
        start = {"random": random.initial.means, "design": space.start}
        for column, node in enumerate(self.inputs):
            if any(found.op == "output" for found in leaves(node)):
                continue
            _, slopes = Tape([node]).pullback(lambda found: start[found.op][found.value], [1.0])
            for found, slope in slopes.items():
                index = found.value
                if found.op == "random":
                    spreads[column] = np.hypot(spreads[column], slope * random.initial.stds[index])
                elif space.low[index] <= 0 <= space.high[index]:
                    floors[column] += 0.01 * abs(slope) * (space.high[index] - space.low[index])
            if node.op == "design" and space.low[node.value] < space.high[node.value]:
                low[column], high[column] = space.low[node.value], space.high[node.value]
        varying = np.flatnonzero([node.constant is None for node in self.inputs])
        digits = section.digits or (7 if section.command else 14)
        steps = Steps(spreads, floors, varying, low, high, 10.0**-digits)
        parallel = section.parallel or os.cpu_count() or 1
        names = list(self._formulas)
        self._model = SolverModel(
            self._name, names, self._outputs, self._solver, steps, section.retries, parallel
        )

    def model(self, density: Array | None) -> Model:
        return self._model

    def begin(self, settings: Settings, folder: Path | None) -> None:
        model = self._model
        model.settings, model.calls = settings, 0
        model.failures.clear()
        # Nothing on disk says whether a function that was handed over has changed.
        kept = folder is not None and not callable(self._section.python)
        model.cache = Cache(folder.absolute() / FILE, self._digest()) if folder and kept else None
        model.answers = model.cache.read() if model.cache else {}
        self._reused = len(model.answers)

    def describe(self) -> list[str]:
        section = self._section
        what = (
            " ".join(section.command)
            if section.command
            else getattr(section.python, "__name__", section.python)
        )
        return [
            f"Solver {self._name} ({what}): {', '.join(self._outputs)} from {', '.join(self._formulas)}; "
            f"at most {section.max_calls} calls an estimate."
        ]

    def samples(self) -> dict[str, Node]:
        return {name: self.response(name, ()) for name in self._outputs}

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        model = self._model
        failed = model.failures.total()
        entry = {"calls": model.calls, "failed": failed, "cached": self._reused}
        warnings = []
        if failed:
            cause = model.failures.most_common(1)[0][0]
            warnings.append(
                f"{failed} of {model.calls} calls of the solver '{self._name}' failed, and those points "
                f"count as failures of the design. Most often: {cause}"
            )
        return {"solvers": {self._name: entry}}, warnings

    def _file(self, scope: Scope, name: str, *key: str) -> Path:
        path = scope.path(name)
        if path.is_file():
            self._sources.append(path)
        else:
            scope.mistake((*self._key, *key), f"there is no file '{name}' beside the problem file")
        return path

    def _function(self, scope: Scope) -> Function:
        code, timeout = self._section.python, self._section.timeout
        if callable(code):
            return Function(code, self._outputs, timeout)
        file, _, name = str(code).rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            scope.mistake((*self._key, "python"), 'must be "file.py:function"')
            return Function((Path(), ""), self._outputs, timeout)
        path = self._file(scope, file, "python")
        self._sources += sorted(path.parent.glob("*.py"))  # it may import its neighbours
        return Function((path, name), self._outputs, timeout)

    def _command(self, scope: Scope, files: tuple[Path, ...]) -> Command:
        section = self._section
        assert section.command is not None
        assert isinstance(section.outputs, dict)
        templates = {}
        for target, name in section.templates.items():
            key = (*self._key, "templates", target)
            if Path(target).name != target or target in ("", ".."):
                scope.mistake(key, "an input file is named without a folder")
            if (path := self._file(scope, name, "templates", target)).is_file():
                templates[target], notes = read_text(path)
                scope.warnings += notes
        arguments = list(section.command)
        made = {*templates, *(file.name for file in files), *(rule.file for rule in section.outputs.values())}
        for place, argument in enumerate(arguments):
            # The call runs in a folder of its own, so a script beside the problem needs its whole path.
            if argument not in made and os.path.isfile(scope.source.folder / argument):
                arguments[place] = str(self._file(scope, argument, "command"))
        if program := shutil.which(arguments[0]):
            self._sources.append(Path(program))
        else:
            hint = " List each argument by itself: no shell splits them." * (" " in section.command[0])
            scope.mistake(
                (*self._key, "command"), f"there is no program '{section.command[0]}' to run.{hint}"
            )
        texts = {("templates", name): text for name, text in templates.items()}
        self._check_fields(scope, texts | {("command", str(i)): text for i, text in enumerate(arguments)})
        rules = {
            name: (rule.file, _pattern(scope, rule, (*self._key, "outputs", name)))
            for name, rule in section.outputs.items()
        }
        return Command(tuple(arguments), templates, files, rules, section.timeout)

    def _check_fields(self, scope: Scope, texts: Mapping[tuple[str, str], str]) -> None:
        used = set()
        for key, text in texts.items():
            for field in FIELD.finditer(text):
                used.add(field[1])
                try:
                    fill(field[0], dict.fromkeys(self._formulas, 1.0))
                except KeyError:
                    message = f"{field[0]} is not one of the inputs.{suggest(field[1], self._formulas)}"
                    scope.mistake((*self._key, *key), message)
                except ValueError:
                    scope.mistake((*self._key, *key), f"{field[0]} has no format for a number, such as 12.5e")
        for name in self._formulas:
            if name not in used and not scope.failed:
                message = (
                    f"'{name}' would never reach the solver: no template or argument holds {{{{{name}}}}}"
                )
                scope.mistake((*self._key, "inputs"), message)

    def _digest(self) -> str:
        section = self._section
        digest = hashlib.sha256(repr((section.python, section.command, list(self._formulas))).encode())
        digest.update(section.model_dump_json(include={"outputs", "templates"}).encode())
        for file in self._sources:
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        return digest.hexdigest()


def _pattern(scope: Scope, rule: OutputSection, key: Key) -> re.Pattern[str]:
    try:
        pattern = re.compile(rule.pattern, re.MULTILINE)
    except re.error as error:
        scope.mistake((*key, "pattern"), f"this is no regular expression: {error}")
        return re.compile("()")
    if not pattern.groups:
        scope.mistake((*key, "pattern"), r"needs brackets round the number, such as 'tip = (\S+)'")
    return pattern
