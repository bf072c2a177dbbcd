"""From MJCF and URDF files to a model, and back to MuJoCo."""
