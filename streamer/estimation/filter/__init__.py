"""The EKF, and the evidence that it weighs."""
