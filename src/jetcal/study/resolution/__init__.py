"""The resolution of calibrated jets: measuring its points, and fitting its formula to them."""
