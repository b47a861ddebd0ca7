"""Takes the hash of its content out of the name of a JavaScript bundle."""

import re

_BEFORE, _AFTER = r"(?<=\w)(?<!chunk)[.-]", r"(?=(?:\.chunk|\.bundle|\.min)?\.[cm]?js$)"  # a chunk has no other name
_HEX = re.compile(rf"{_BEFORE}(?=[a-f]*\d)[0-9a-f]{{8,32}}{_AFTER}")
_BASE64 = re.compile(
    rf"{_BEFORE}(?=[a-z\d_-]{{0,7}}[A-Z])([\w-]{{8}}){_AFTER}", re.ASCII
)  # Vite's, Rollup's, esbuild's
# Bun's, if letters and digits take turns in it more often than in a name such as `aes256v2`
_BASE36 = re.compile(rf"{_BEFORE}(?=\d*(?:[a-z]+\d+){{2}}[a-z]|(?:\d+[a-z]+){{2}})[a-z\d]{{8}}{_AFTER}")
_OUTPUT = re.compile(r"(?:^|/)(?:assets|chunks)/[^/]*$")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_VOWEL = re.compile(r"[aeiouy]", re.IGNORECASE)


def without_hash(file: str) -> str:
    if (found := _BASE64.search(file)) and (_OUTPUT.search(file) or not _is_words(found[1])):
        return file[: found.start()] + file[found.end() :]
    return _BASE36.sub("", _HEX.sub("", file))


def _is_words(text: str) -> bool:
    """Whether a person may have written it, as in `jquery.scrollTo.js` or `parse-JSONBody.js`."""
    words = _WORD.findall(text)
    spoken = (word.isdigit() or (len(word) > 1 and (word.isupper() or _VOWEL.search(word))) for word in words)
    return len(words) <= 3 and not text.isupper() and all(spoken)
