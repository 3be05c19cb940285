"""The finish at a kink, where Newton's quadratic model fails."""
