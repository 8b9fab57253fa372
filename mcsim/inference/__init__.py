"""Statistics of the simulated band powers: moments, confidence bounds and parameter fits."""
