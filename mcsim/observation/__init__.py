"""The model of an observation (sky, noise and map-making), and the simulator that draws it."""
