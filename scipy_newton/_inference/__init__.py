"""What an answer means: its covariance, profile intervals and summary."""
