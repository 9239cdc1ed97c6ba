"""Internal: the fitted model that an estimator holds, which the command and the server use too."""
