"""Timing, and the table of results, for all the benchmarks."""

import json
import os
import platform
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path


def best_time(work, seconds=1.0, least=3):
    """Time `work` at least `least` times after a warm-up, and give the shortest."""
    work()
    times, deadline = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < deadline:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def time_once(work):
    """Time work that is too long to repeat, and needs no warm-up."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_times(*works, rounds=3, seconds=0.7):
    """Time rivals in turns, so that a slow spell of the machine does not fall on one of them."""
    times = [[best_time(work, seconds, 1) for work in works] for _ in range(rounds)]
    return tuple(map(min, zip(*times, strict=True)))


def in_new_process(code, **environment):
    """Run `code` in a fresh interpreter; give the JSON that it prints, its stderr, and the time."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout or "null"), done.stderr, time.perf_counter() - began


def duration(seconds):
    """Show a time in a fitting unit."""
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if abs(seconds) >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def machine(*packages):
    """Describe the processor and the packages' versions."""
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = names[0].partition(":")[2].strip() if names else name
    versions = ", ".join(f"{p} {version(p)}" for p in ("numpy", "numba", *packages))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


@dataclass
class Row:
    """One measurement: a ratio that should reach its target, or an amount to stay under it."""

    work: str
    against: str
    value: float
    target: float | None
    detail: str = ""
    unit: str = "x"
    at_most: bool = False

    @property
    def met(self):
        if self.target is None:
            return True
        return self.value <= self.target if self.at_most else self.value >= self.target

    def __str__(self):
        sign = "≤" if self.at_most else "≥"
        target = "" if self.target is None else f"{sign} {self.target:g}{self.unit}"
        value = f"{self.value:.3g}" if self.value < 1000 else f"{self.value:.0f}"
        cells = f"{self.work:<44}", f"{self.against:<22}", f"{value + self.unit:>7}", f"{target:>8}"
        return f"| {' | '.join(cells)} | {'' if self.met else 'MISSED: '}{self.detail} |"


HEADER = "| work | against | measured | target | detail |\n| --- | --- | ---: | ---: | --- |"


def speed_up(work, against, ours, theirs, target, per=1):
    """Make the row for two times. `per` divides them for display."""
    detail = f"{duration(ours / per)} against {duration(theirs / per)}"
    return Row(work, against, theirs / ours, target, detail + " a step" * (per > 1))


def relative_time(work, against, ours, theirs, most):
    """Make the row for a time that should be at `most` so many times another."""
    detail = f"{duration(ours)} against {duration(theirs)}"
    return Row(work, against, ours / theirs, most, detail, at_most=True)
