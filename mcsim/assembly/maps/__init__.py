"""The one way in for users' maps, and the checks that each of them passes."""
