"""Text whose encoding nobody stated."""

from charset_normalizer import from_bytes

# A wider choice would take a short table for Chinese. In another code page the words are garbled, but not the digits.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decoded(content: bytes) -> str:
    return str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=100).best() or "")
