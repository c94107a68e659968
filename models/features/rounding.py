"""The compiler's options under which its rounding does not depend on the number of cores."""

import os
from typing import Any

import jax

from . import device


def steady_rounding(**others: Any) -> dict[str, Any]:
    """With any others, and without those that the user has set in `XLA_FLAGS`.

    The compiler refuses any that it does not know, so a new version of JAX needs a look at these.
    """
    if not device.on_accelerator() and jax.__version_info__ < (0, 13):
        others["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        others["xla_disable_hlo_passes"] = "transpose-folding,cpu-parallel-task-assigner"
    return {name: value for name, value in others.items() if name not in os.environ.get("XLA_FLAGS", "")}
