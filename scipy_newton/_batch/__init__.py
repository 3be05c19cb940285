"""Many small problems at once. In the numerics, the last axis of each array is the batch."""
