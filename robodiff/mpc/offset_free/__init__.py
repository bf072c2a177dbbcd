"""Offset-free tracking: a Kalman filter with a disturbance model, and a steady-state target."""
