"""Problems made of residuals: least squares and roots."""
