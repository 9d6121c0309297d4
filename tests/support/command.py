"""Drives the command line as a user does."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

BETAFORM = str(Path(sys.executable).with_name("betaform"))


@dataclass(frozen=True)
class Ended:
    status: int
    out: str
    err: str

    @property
    def result(self):
        def refuse(word):
            raise AssertionError(f"{word} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


def betaform(*arguments, cwd, **options):
    ended = subprocess.run(
        [BETAFORM, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options
    )
    assert "Traceback" not in ended.stderr, ended.stderr
    return Ended(ended.returncode, ended.stdout, ended.stderr)
