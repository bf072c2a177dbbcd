"""What to do when the constraints cannot all hold: the least shift, soft constraints, and naming the conflict."""
