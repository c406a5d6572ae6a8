"""A disk that keeps only what was synced, and shows what a power cut would leave of a folder."""

import os
import threading


class Disk:
    """Watches `os.fsync` and `os.replace`, and keeps the trees that a cut could leave.

    A file has the bytes that it had when it was last synced, and a folder the names. A system may
    also write a folder early, so each cut is taken again with the present names of all folders, and
    with those of each `early` one alone.
    """

    def __init__(self, top, monkeypatch, early):
        self._top, self._lock = str(top.resolve()), threading.RLock()
        self._early = [lambda folder: True, *(f"{self._top}/{name}".__eq__ for name in early)]
        self._bytes, self._names, self._held = {}, {}, []
        self.cuts, self.last = [], {}
        fsync, replace = os.fsync, os.replace

        def synced(descriptor):
            with self._lock:
                fsync(descriptor)
                self._see(descriptor)

        def replaced(source, destination):
            with self._lock:
                replace(source, destination)
                if any(is_early(os.path.dirname(destination)) for is_early in self._early[1:]):
                    self._cut()

        monkeypatch.setattr(os, "fsync", synced)
        monkeypatch.setattr(os, "replace", replaced)

    def close(self):
        while self._held:
            os.close(self._held.pop())

    def _see(self, descriptor):
        number, path = os.fstat(descriptor).st_ino, os.readlink(f"/proc/self/fd/{descriptor}")
        if not path.startswith(self._top):
            return
        self._held.append(os.dup(descriptor))  # so that no later file takes its number
        if not os.path.isdir(path):
            with open(path, "rb") as file:
                self._bytes[number] = file.read()
        elif (names := _listing(path)) != self._names.get(number):
            self._names[number] = names
            self._cut()

    def _cut(self):
        top = self._top, os.stat(self._top).st_ino
        self.last = self._tree(*top, lambda folder: False)
        self.cuts += [self.last, *(self._tree(*top, is_early) for is_early in self._early)]

    def _tree(self, folder, number, is_early):
        names = _listing(folder) if is_early(folder) else self._names.get(number, {})
        tree = {}
        for name, (child, is_folder) in names.items():
            path = f"{folder}/{name}"
            if is_folder:
                tree |= self._tree(path, child, is_early)
            elif not name.endswith(".partial"):
                tree[path.removeprefix(f"{self._top}/")] = self._bytes.get(child, b"")
        return tree


def _listing(folder):
    return {entry.name: (entry.inode(), entry.is_dir()) for entry in os.scandir(folder)}


def restore(tree, top):
    for path, data in tree.items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_bytes(data)
