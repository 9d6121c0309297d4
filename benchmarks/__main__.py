"""Runs the benchmarks that are named, or all: `python -m benchmarks [NAME ...]`."""

import importlib
import sys
from pathlib import Path

from .measure import hardware

known = [
    file.stem for file in sorted(Path(__file__).parent.glob("*.py")) if "\ndef main(" in file.read_text()
]
names = sys.argv[1:] or known
if unknown := set(names) - set(known):
    sys.exit(f"No benchmark named {', '.join(sorted(unknown))}. There are: {', '.join(known)}")
print(hardware())
for name in names:
    print(f"\n## {name}\n", flush=True)
    importlib.import_module(f"{__package__}.{name}").main()
