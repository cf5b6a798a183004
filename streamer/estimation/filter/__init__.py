"""The extended Kalman filter, its measurements, and the point-mass filter that feeds it on a flat curve."""
