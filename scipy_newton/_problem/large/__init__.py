"""Problems too large for dense matrices."""
