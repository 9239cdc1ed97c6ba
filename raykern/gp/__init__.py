"""The Gaussian process of one set of rows: the solver that tuning and the workers share."""
