"""Decode a text file, and smooth over what editors and other systems add to one."""

import codecs
import re

from bvsjax.errors import InputError
from bvsjax.reading.cells import Reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 2**16


def decode(data: bytes, reading: Reading) -> str:
    """Decode the bytes into text that has a line feed at the end of each line."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or reading.encoding or _by_zeros(data[:_SAMPLE])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            raise InputError(f"{reading.name} is not {encoding} text, from line {line}.") from None
        text = _guess(data, reading, line)
    _check_text(text[:_SAMPLE], reading)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _check_text(sample: str, reading: Reading) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 50:
        cause = f"{reading.name} is not text, nor in a format that is read"
        raise InputError(f"{cause}. Save it as CSV.")


def _by_zeros(sample: bytes) -> str | None:
    """Recognise UTF-16 without a mark, in which digits leave every other byte zero."""
    even, odd = (sample[start::2].count(0) / max(len(sample) / 2, 1) for start in (0, 1))
    if max(even, odd) > 0.4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess(data: bytes, reading: Reading, line: int) -> str:
    """Guess a code page. A wrong one can garble labels but no number, so doubt only warns."""
    _check_text(data[:_SAMPLE].decode("latin-1"), reading)
    partly = data.decode("utf-8", "surrogateescape")
    sample = "".join(re.findall(r"[^\0-\x7f]", partly[:_SAMPLE]))
    stray = len(re.findall("[\udc80-\udcff]", sample))
    if len(sample) > 2 * stray:
        raise InputError(f"{reading.name} is UTF-8 but for line {line}. Save it again as UTF-8.")
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data)))[:2000]
    # In a western language accented letters come one or two at a time, among plain ones.
    other_script = re.compile(rb"[\x80-\xff]{3}|^[\xc0-\xff]{2}$|\w[\xa1-\xbf]\w")
    western = not any(map(other_script.search, words))
    if western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        return data.decode("cp1252")

    import charset_normalizer

    pages = [f"cp{page}" for page in (1251, 1250, 1252, *range(1253, 1259), 932, 949, 950, 874)]
    match = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=[*pages, "gb18030"]).best()
    guess = match.encoding if match else "cp1252"
    doubt = reading.doubt(f"is not UTF-8, from line {line}", "encoding", guess)
    try:
        text = data.decode(match.encoding if match else "utf-8")
    except UnicodeError:
        raise doubt from None
    example = re.findall(r"\w*[^\0-\x7f]+\w*", text[: 64 * _SAMPLE])[:1]
    reading.notes.append(f"{doubt} That guess was used, and gave {''.join(example)!r}.")
    return text
