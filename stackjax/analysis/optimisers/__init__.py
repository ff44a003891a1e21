"""What the optimising entry points share: coordinates, constraints, gradients and the loop."""
