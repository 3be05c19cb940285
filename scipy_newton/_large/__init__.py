"""Problems too large for dense matrices: sparse and matrix-free models."""
