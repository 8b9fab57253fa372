"""What samples say of a model: moments, verdicts, control variates and fits."""
