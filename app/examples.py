"""The bundled cases."""

import shutil
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

from .mistakes import InputError, suggest


def _cases() -> dict[str, Path]:
    folder = Path(str(files("betaform.cases")))
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def _read(file: Path) -> dict[str, Any]:
    return tomllib.loads(file.read_text(encoding="utf-8"))


def list_examples() -> str:
    cases = _cases()
    width = max(map(len, cases))
    return "\n".join(f"{name:{width}}  {_read(file).get('title', '')}" for name, file in cases.items())


def copy_example(name: str, folder: Path) -> list[str]:
    """Copies a case with the files that it names, and overwrites nothing."""
    cases = _cases()
    case = cases.get(name.removesuffix(".toml"))
    if case is None:
        raise InputError(
            f"there is no example '{name}'.{suggest(name, cases)} `betaform example` lists them."
        )
    named = {text.split(":")[0] for text in _texts(_read(case))}
    sources = [
        case,
        *(file for file in sorted(case.parent.iterdir()) if file.name in named and file.is_file()),
    ]
    for source in sources:
        target = folder / source.name
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise InputError(
                f"{source.name} is already here and differs from the example. Move it away first."
            )
    for source in sources:
        if not (folder / source.name).exists():
            shutil.copyfile(source, folder / source.name)
    return [source.name for source in sources]


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [
            text for item in (value.values() if isinstance(value, dict) else value) for text in _texts(item)
        ]
    return [value] if isinstance(value, str) else []
