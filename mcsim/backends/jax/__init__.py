"""The back end on JAX, for GPUs. Only `starting` may be imported where JAX is not installed."""
