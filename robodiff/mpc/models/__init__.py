"""From continuous, nonlinear or URDF models to the A, B and c of a control problem."""
