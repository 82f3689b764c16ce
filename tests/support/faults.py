"""Ways for a store or a job to go wrong, in this process."""

import os
import shutil
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem


class Flaky:
    """fsspec's memory store, with `meddle(verb, path, honest)` between it and gpudecode."""

    def __init__(self):
        self.root = f"/{uuid.uuid4().hex}"
        self.url = f"memory:/{self.root}"
        self.calls = []
        self.meddle = self.honest

    @staticmethod
    def honest(verb, path, honest):
        return honest()

    @property
    def files(self):
        found = MemoryFileSystem.store.items()
        return {path.removeprefix(f"{self.root}/"): file.getvalue() for path, file in found if self.root in path}

    def restore(self, files):
        for path in self.files:
            del MemoryFileSystem.store[f"{self.root}/{path}"]
        for path, content in files.items():
            self.put(path, content)

    def put(self, path, content):
        with fsspec.open(f"{self.url}/{path}", "wb") as file:
            file.write(content)

    def download(self, folder, target):
        target = target / uuid.uuid4().hex
        for path, content in self.files.items():
            (target / path).parent.mkdir(parents=True, exist_ok=True)
            (target / path).write_bytes(content)
        return target / folder


@pytest.fixture
def flaky(monkeypatch):
    store, one_at_a_time = Flaky(), threading.RLock()

    def wrap(verb):
        method = getattr(MemoryFileSystem, verb)

        def call(self, path, *arguments, **options):
            def honest():
                with one_at_a_time:
                    return method(self, path, *arguments, **options)

            key = path.partition(store.root)[2].lstrip("/")
            store.calls.append((verb, key))
            return store.meddle(verb, key, honest)

        monkeypatch.setattr(MemoryFileSystem, verb, call)

    for verb in ("cat_file", "pipe_file", "rm_file", "ls"):
        wrap(verb)
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)
    yield store
    store.restore({})


@contextmanager
def deaths(output, graves):
    """Yields a list that fills with copies of a local output: what kill -9 would leave before each change to it."""
    copies, lock = [], threading.Lock()

    def preceded_by_a_copy(change):
        def call(path, *arguments, **options):
            with lock:
                if Path(path).is_relative_to(output) and os.path.exists(path):
                    copies.append(graves / str(len(copies)) / output.name)
                    shutil.copytree(output, copies[-1], copy_function=shutil.copyfile)
                return change(path, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, preceded_by_a_copy(getattr(os, name)))
        yield copies


def wait_until(condition, process=None):
    """The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def running(process):
    """Sees to it that a process does not outlive its test."""
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()
