"""The control loop, its log, and the plants that it drives."""
