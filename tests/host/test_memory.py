from pathlib import Path

import pytest

import negfbench as nb
from negfbench.host import memory

MIB = 2**20


@pytest.mark.parametrize(
    ("membership", "mount", "files"),
    [
        ("0::/job/step", "cgroup2 cgroup2 rw", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/other\n4:memory:/job/step",
            "cgroup cgroup rw,memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_cgroup_above_ours_counts_and_page_cache_does_not(
    tmp_path, monkeypatch, membership, mount, files
):
    limit, usage, cache = files
    monkeypatch.setattr(memory, "PROC", tmp_path)
    Path("cgroup").write_text(membership)
    Path("mountinfo").write_text(f"1 0 0:1 / / rw - ext4 disk rw\n36 1 0:33 / {tmp_path}/fs rw shared:9 - {mount}\n")
    Path("fs/job/step").mkdir(parents=True)
    for folder, most in (("fs/job", 300 * MIB), ("fs/job/step", "max")):
        Path(folder, limit).write_text(f"{most}\n")
        Path(folder, usage).write_text(f"{250 * MIB}\n")
        Path(folder, "memory.stat").write_text(f"anon 5\n{cache} {50 * MIB}\n")
    assert memory.shared_memory_left() == 100 * MIB
    memory.require_memory(90 * MIB, "it", "shrink it")
    with pytest.raises(nb.InputError, match=r"0\.0977 GiB is free under the job's memory limit"):
        memory.require_memory(60 * MIB, "it", "shrink it", processes=2)
