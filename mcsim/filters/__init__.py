"""Linear maps from T, Q, U maps to harmonic modes, each with its adjoint."""
