"""The quadratic maximum-likelihood (QML) estimator, with a dense and an iterative solver."""
