"""What turns a proposal into a step: walls, acceptance, flow and the gradient estimators."""
