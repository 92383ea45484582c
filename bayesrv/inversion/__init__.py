"""The inversions: pure JAX functions of arrays."""
