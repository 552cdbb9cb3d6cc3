from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import uniclass_jax as uc
from uniclass_jax.engine._memory import cgroup_limits, default_budget
from uniclass_jax.lowering import code_path

CPU = SimpleNamespace(memory_stats=lambda: None)


def test_budget_is_half_the_accelerators_own_limit(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    assert default_budget(SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**12})) == 5e11


@pytest.mark.parametrize(
    ("job", "mebibytes"),
    [
        ({"MEM_PER_NODE": "64"}, 64),
        ({"MEM_PER_CPU": "10", "CPUS_ON_NODE": "8"}, 80),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "10", "CPUS_ON_NODE": "8", "CPUS_PER_TASK": "2"}, 20),
        ({"MEM_PER_NODE": "64", "STEP_TASKS_PER_NODE": "4(x12),2", "TASKS_PER_NODE": "8"}, 16),
        ({"MEM_PER_CPU": "10", "CPUS_ON_NODE": "8", "TASKS_PER_NODE": "4"}, 20),
        ({"MEM_PER_CPU": "10", "CPUS_PER_TASK": "3", "TASKS_PER_NODE": "4"}, 30),
    ],
)
def test_budget_is_half_of_what_slurm_gave(monkeypatch, job, mebibytes):
    sizes = "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK"
    for name in (*sizes, "STEP_TASKS_PER_NODE", "TASKS_PER_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", job.get(name, ""))
    assert default_budget(CPU) == mebibytes * 2**19


@pytest.mark.parametrize(
    ("membership", "limits", "least"),
    [
        ("0::/", {"memory.max": 500}, 500),
        ("0::/job/step", {"job/memory.max": 300, "job/step/memory.max": "max"}, 300),
        ("0::/job", {"other/memory.max": 1}, None),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 200}, 200),
        ("4:memory:/outside/the/container", {"memory/memory.limit_in_bytes": 100}, 100),
    ],
)
def test_limits_of_control_groups_are_found_at_any_depth(tmp_path, membership, limits, least):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in {**files, "proc/self/cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path), default=None) == least


@pytest.mark.slow
def test_on_an_accelerator_the_budget_covers_the_solver():
    def step(key, state, _):
        return state, jax.random.normal(key, (12, 5))

    def cost(x, rows):
        return jnp.sum((rows[:, 1:] @ x - rows[:, 0]) ** 2) + jnp.abs(x).sum()

    env = uc.envs.family(cost, uc.domains.Ball(4), lambda *_: 0.0, step)
    cfg = uc.Config(uc.learners.UniclassOGD(), rounds=2, memory_budget=2 * 10**7)
    with code_path("accelerator"):
        run = jax.jit(lambda key: uc.sweep(key, env, cfg, num_envs=4096, eta=[0.2, 0.5, 0.7, 1.0]))
        memory = run.lower(jax.random.key(0)).compile().memory_analysis()
    assert cfg.memory_budget / 20 < memory.temp_size_in_bytes < cfg.memory_budget
