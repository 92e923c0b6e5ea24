"""An NVIDIA A100 (SXM, 80 GB) to compile for, from its published figures."""

from typing import Any

from jax.experimental import topologies

KIB, GIB = 2**10, 2**30

FIGURES = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * GIB,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    # The limits of compute capability 8.0
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 * KIB,
    "registers_per_core_limit": 64 * KIB,
    "shared_memory_per_block": 48 * KIB,
    "shared_memory_per_block_optin": 163 * KIB,
    "shared_memory_per_core": 164 * KIB,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def device() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in FIGURES.items())
    config = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "A100"'
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return found.devices[0]
