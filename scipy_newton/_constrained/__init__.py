"""Problems with general constraints: SQP, the interior-point method and restoration."""
