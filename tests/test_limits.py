"""The memory that a process may use."""

import pytest

from mlmm_jax import _limits


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "5000"}),
        ("4:cpu,memory:/slurm/7", {"memory/slurm/7/memory.limit_in_bytes": "5000"}),
        ("4:memory:/outside", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, membership, limits):
    files = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{x}": limits[x] for x in limits}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _limits.machine_memory(tmp_path) == 5000
