"""The pseudo-C_l (PCL) estimator."""
