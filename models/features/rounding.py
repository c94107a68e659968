"""The compiler's options under which its rounding does not depend on the number of cores."""

from typing import Any

import jax


def steady_rounding() -> dict[str, Any]:
    """For the compiler. It refuses any that it does not know, so a new version of JAX needs a look at these."""
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return {}
    return {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_disable_hlo_passes": "transpose-folding,cpu-parallel-task-assigner",
    }
