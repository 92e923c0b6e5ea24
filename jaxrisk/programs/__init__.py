"""How traced code is run: in stages, by NumPy or by XLA, and kept on disk between runs.

The other folders import from here, and not from the modules within.
"""

from jaxrisk.programs.digests import digest_of
from jaxrisk.programs.gradient import scalar_stage
from jaxrisk.programs.memo import remembered
from jaxrisk.programs.module import Module
from jaxrisk.programs.program import chosen_device, on_a_cpu
from jaxrisk.programs.staging import (
    broadcasting,
    compiled_stage,
    is_concrete,
    is_plain,
    is_staging,
    on_device,
    refresh,
    require_working_jax,
    stage,
)
from jaxrisk.programs.users_code import Formulas, users_code_held

__all__ = [
    "Formulas",
    "Module",
    "broadcasting",
    "chosen_device",
    "compiled_stage",
    "digest_of",
    "is_concrete",
    "is_plain",
    "is_staging",
    "on_a_cpu",
    "on_device",
    "refresh",
    "remembered",
    "require_working_jax",
    "scalar_stage",
    "stage",
    "users_code_held",
]
