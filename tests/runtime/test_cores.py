"""A container's quota limits the workers, on a machine of 64 cores."""

import os

import pytest

from hmmvt.runtime import processor
from hmmvt.runtime.threads import worker_count


def version_1(group, time):
    return {f"{group}/cpu.cfs_quota_us": f"{time}\n", f"{group}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/pod/app", {"pod/cpu.max": "4 1", "pod/app/cpu.max": "8 1", "db/cpu.max": "1 1"}, 4),
        ("5:memory:/a\n4:cpu,cpuacct:/docker/a", version_1("cpu,cpuacct", 200000), 2),
        ("4:cpu:/a\n0::/", version_1("cpu/a", 300000), 3),
        ("4:cpu:/", version_1("cpu", -1), 64),
        ("nonsense", {}, 64),
        (None, {}, 64),
    ],
)
def test_workers_fill_the_quota(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "process_cpu_count", lambda: 64, raising=False)
    monkeypatch.setattr(processor, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(processor, "_GROUPS", tmp_path)
    monkeypatch.setattr(processor, "_quota", processor._quota.__wrapped__)
    assert [worker_count(n) for n in (None, -2, 5)] == [expected, max(expected - 1, 1), 5]
