"""The source bank of spatial covariances, and the models that render with them."""
