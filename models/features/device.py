"""Where JAX computes."""

import jax


def on_accelerator() -> bool:
    """Whether it is on a GPU or the like, which a few large operations use far better than many small ones."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"
