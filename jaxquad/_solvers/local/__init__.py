"""Methods that find one stationary point, and the linear algebra that they share."""
