"""The state estimator: weighted least squares over the hierarchy, with the model as its prior."""
