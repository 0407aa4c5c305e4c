"""Telling the user what is going on: named phases to show or time, and messages."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Timeline:
    """Seconds per phase, in the order of their first start. A phase inside another one is not counted twice."""

    on_start: Callable[[str], None] = lambda name: None
    seconds: dict[str, float] = field(default_factory=dict)
    running: list[str] = field(default_factory=list)


_timeline: ContextVar[Timeline | None] = ContextVar("timeline", default=None)
_announced: set[str] = set()


@contextmanager
def recording(timeline: Timeline) -> Iterator[Timeline]:
    token = _timeline.set(timeline)
    try:
        yield timeline
    finally:
        _timeline.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    timeline = _timeline.get()
    if timeline is None:
        yield
        return
    timeline.seconds.setdefault(name, 0.0)
    timeline.running.append(name)
    timeline.on_start(name)
    start = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        timeline.seconds[timeline.running.pop()] += elapsed
        if timeline.running:
            timeline.seconds[timeline.running[-1]] -= elapsed
            timeline.on_start(timeline.running[-1])


def announce(message: str, once: bool = True) -> None:
    """Say something on standard error, from the first rank only."""
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0" and message not in _announced:
        print(f"ddtree: {printable(message)}", file=sys.stderr, flush=True)
    if once:
        _announced.add(message)


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
