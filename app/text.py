"""The one place where a user's text file is decoded."""

import codecs
import re
import unicodedata
from itertools import pairwise
from pathlib import Path

from .mistakes import InputError, Mistake

MAX_BYTES = 64_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows code pages by script, Western first. A file names none, so the likeliest is taken and reported.
_CODE_PAGES = ("cp1252", "cp1250", "cp1253", "cp1251", "cp949", "cp932", "cp936")


def read_text(path: Path) -> tuple[str, list[str]]:
    """The text of a file, with plain line ends and composed accents, and any warning on its encoding."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _refusal(path, f"it has {path.stat().st_size:,} bytes; the limit is {MAX_BYTES:,}")
        raw = path.read_bytes()
    except OSError as error:
        raise _refusal(path, f"cannot be read: {error.strerror}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise _refusal(path, "this is a spreadsheet or a document, not text. Save it as CSV or plain text.")
    encoding = _encoding(raw)
    if encoding in _CODE_PAGES and (mixed := _stray_line(raw)):
        message = "the file is UTF-8, but this line has a character in another encoding. Type it again."
        raise InputError([Mistake(message, file=str(path), line=mixed)])
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise _refusal(path, "this is not text in a known encoding. Save it as UTF-8.") from None
    if "\0" in text:
        raise _refusal(path, "this is not a text file. Save it as UTF-8 text.")
    text = re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    text = unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", text))
    note = f"{path.name} was read as Windows-{encoding[2:]}. If names look wrong, save it as UTF-8."
    return text, [note] if encoding in _CODE_PAGES else []


def _refusal(path: Path, message: str) -> InputError:
    return InputError([Mistake(message, file=str(path))])


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    if head.count(0) > len(head) / 4:  # UTF-16 with no mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        return min(_CODE_PAGES, key=lambda page: _oddness(raw.decode(page, errors="replace")))
    return "utf-8"


def _stray_line(raw: bytes) -> int | None:
    """The first line that spoils a file whose other accents are UTF-8."""
    text = raw.decode(errors="replace")
    spoilt = ["\ufffd" in word for word in text.split() if not word.isascii()]
    if 2 * sum(spoilt) > len(spoilt):
        return None
    return text.count("\n", 0, text.index("\ufffd")) + 1


def _oddness(text: str) -> int:
    """Counts what a wrong code page leaves: gaps, signs in words, words of mixed script or all accents."""
    odd = 100 * text.count("\ufffd") + len(re.findall(r"[^\W\d][£¥³¹¼½¾¿¡¯][^\W\d]|[ΰΐｦ-ﾟ]|ς[^\W\d_]", text))
    for run in re.findall(r"[^\0-\x7f]{3,}", text):
        odd += sum(not letter.isalpha() for letter in run[1:-1])
        odd += sum(first.islower() and second.isupper() for first, second in pairwise(run))
    for word in re.findall(r"[^\W\d_]+", text):
        if not word.isascii():
            names = (unicodedata.name(letter, "LATIN").split()[0] for letter in word)
            scripts = {"CJK" if name.startswith(("HIRAGANA", "KATAKANA")) else name for name in names}
            odd += len(scripts) > 1 or (
                scripts == {"LATIN"} and min(word) > "z" and word.lower() not in "àéèå"
            )
    return odd
