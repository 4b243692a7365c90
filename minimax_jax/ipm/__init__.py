"""The self-tuning primal-dual interior-point step. It knows only the lowered problem."""
