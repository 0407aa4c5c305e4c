"""Named phases of a computation, for whoever wants to show or time them."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache


@dataclass
class Timeline:
    """Seconds per phase, in the order of their first start. A phase inside another one is not counted twice."""

    on_start: Callable[[str], None] = lambda name: None
    seconds: dict[str, float] = field(default_factory=dict)
    running: list[str] = field(default_factory=list)


_timeline: ContextVar[Timeline | None] = ContextVar("timeline", default=None)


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


@cache
def announce(message: str) -> None:
    """Explain a long wait: once, from the first rank, on standard error."""
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
        print(f"ddtree: {message}", file=sys.stderr, flush=True)
