"""Takes the hash of its content out of the name of a JavaScript bundle."""

import re

_BEFORE, _AFTER = (
    r"(?<=[\w\])])(?<!chunk)[.-]",
    r"(?=(?:\.chunk|\.bundle|\.min)?\.[cm]?js$)",
)  # a chunk has no other name
_HEX = re.compile(rf"{_BEFORE}(?=[a-f]*\d)[0-9a-f]{{8,32}}{_AFTER}")
_BASE64 = re.compile(rf"{_BEFORE}([A-Za-z\d_-]{{8}}){_AFTER}")  # Vite's, Rollup's, esbuild's
# Bun's, if letters and digits take turns in it more often than in a name such as `aes256v2`
_BASE36 = re.compile(rf"{_BEFORE}(?=\d*(?:[a-z]+\d+){{2}}[a-z]|(?:\d+[a-z]+){{2}})[a-z\d]{{8}}{_AFTER}")
_OUTPUT = re.compile(r"(?:^|/)(?:assets|chunks|_astro|immutable/\w+)/[^/]*$")
_PLAIN = re.compile(r"(?:v\d[_-])?[a-z]{2,}(?:[_-][a-z]{2,})*(?:[_-]v)?\d*")
_JOINED = re.compile(r"[A-Za-z]+\d*|[A-Z]?[a-z]+(?:[_-][A-Z]?[a-z]+)+")  # a person joins whole words
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_VOWEL = re.compile(r"[aeiouy]", re.IGNORECASE)


def without_hash(file: str) -> str:
    if (found := _BASE64.search(file)) and _is_hash(found[1], bool(_OUTPUT.search(file))):
        return file[: found.start()] + file[found.end() :]
    return _BASE36.sub("", _HEX.sub("", file))


def _is_hash(text: str, is_output: bool) -> bool:
    """In a bundler's folder, all is a hash but plain words. Elsewhere it takes a capital, and more than words."""
    if text != text.lower():
        return is_output or not _is_words(text)
    return is_output and not _PLAIN.fullmatch(text)


def _is_words(text: str) -> bool:
    """Whether a person may have written it, as in `jquery.scrollTo.js` or `parse-JSONBody.js`."""
    words = _WORD.findall(text)
    spoken = (word.isdigit() or (len(word) > 1 and (word.isupper() or _VOWEL.search(word))) for word in words)
    return len(words) <= 3 and not text.isupper() and bool(_JOINED.fullmatch(text)) and all(spoken)
