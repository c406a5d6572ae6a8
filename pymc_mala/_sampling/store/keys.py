"""The key of each array in a group: its own name, wherever the store can hold that."""

import hashlib
import re
import sys
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from pymc_mala._compat.zarr import StoreFiles

_LONGEST, _KEPT = 255, 100  # bytes: of a file's name, and of a name that gets a hash
_NOWHERE = r"[/\\\x00-\x1f\ud800-\udfff]|^\.|^z(?=arr\.json$)"
_NOT_ON_WINDOWS = r'[<>:"|?*]|[. ]$|^(?=(?i:con|prn|aux|nul|com\d|lpt\d) *(\.|$)).'


class KeyRules(NamedTuple):
    """What a store does with keys."""

    ignores_case: bool
    like_windows: bool  # it refuses some punctuation, and the names of devices
    expands_patterns: bool = False

    @classmethod
    def of(cls, files: StoreFiles, key: str) -> "KeyRules":
        """Try a store out, beside a key in lower case that it holds."""
        like_windows = sys.platform == "win32"
        if files.folder is not None and not like_windows:  # such as a FAT drive, or a share
            try:
                files.put(probe := f'{key}<>:"|?*', b"")
            except OSError:
                like_windows = True
            else:
                files.delete(probe)
        return cls(files.get(key.upper()) is not None, like_windows, files.expands_patterns)

    def keys(self, names: Iterable[str]) -> dict[str, str]:
        """Return a key of its own for each name. Of two that clash, the first keeps its name."""
        escaped = {name: self._escaped(name) for name in names}
        keys, taken = {}, {self._folded("")}
        for name in sorted(escaped, key=lambda name: escaped[name] != name):
            key = escaped[name]
            while len(key.encode()) > _LONGEST or self._folded(key) in taken:
                digest = hashlib.sha256(ascii((name, key)).encode()).hexdigest()[:12]
                key = f"{key.encode()[:_KEPT].decode(errors='ignore')}~{digest}"
            keys[name] = key
            taken.add(self._folded(key))
        return keys

    def _escaped(self, name: str) -> str:
        pattern = f"{_NOWHERE}|{_NOT_ON_WINDOWS}" if self.like_windows else _NOWHERE
        pattern += r"|[*?[]" if self.expands_patterns else ""
        return re.sub(pattern, lambda match: f"%{ord(match[0]):02X}", name)

    def _folded(self, key: str) -> str:
        """Return the same text for keys that may be one file. macOS merges spellings of accents."""
        return unicodedata.normalize("NFD", key.upper().casefold() if self.ignores_case else key)
