"""From a control problem to a QP and back: condensed, or stage-wise with the states kept as variables."""
