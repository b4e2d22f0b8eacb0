"""The discrete model: the cost, gradient and Hessian for Newton's method."""
