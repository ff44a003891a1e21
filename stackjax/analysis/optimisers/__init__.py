"""What `tune`, `intervene` and `train` share: coordinates, feasible sets, steppers and the loop."""
