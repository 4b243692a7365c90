"""A self-tuning first-order method: restarted primal-dual hybrid gradients."""
