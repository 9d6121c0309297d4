"""Mesh files as editors save them, and the many ways in which meshio reports a damaged one."""

import codecs
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

from .continuum import StructureError


def without_mark(raw: bytes) -> bytes:
    """The bytes of a file without a byte-order mark; UTF-16 becomes UTF-8."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace").encode()
    return raw.removeprefix(codecs.BOM_UTF8)


def decode(raw: bytes) -> str:
    """UTF-8, or else the Western code page of Windows."""
    try:
        return unicodedata.normalize("NFC", raw.decode())
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


@contextmanager
def parsing(form: str) -> Iterator[None]:
    """meshio has no one exception for a damaged file: whatever numpy or the XML parser raises comes out."""
    try:
        yield
    except (StructureError, OSError):
        raise
    except Exception as error:
        detail = f" ({str(error)[:120]})" if str(error) else ""
        raise StructureError(f"it is cut short, damaged, or not in the {form} format{detail}") from None
