"""The noise, as a sum of Gaussian terms."""
