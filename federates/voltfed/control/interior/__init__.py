"""A primal-dual interior-point method whose linear algebra is split among the areas."""
