"""The inversions, as functions of arrays."""
