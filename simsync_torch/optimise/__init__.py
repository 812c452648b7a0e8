"""One Levenberg-Marquardt, the problems that it solves, and the derivatives of their minima."""
