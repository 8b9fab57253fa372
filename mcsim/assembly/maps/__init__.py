"""Reads the maps that users give to mcsim, and checks them for mistakes such as a wrong unit.

The module `given` reads the maps, and `skies` sorts them by channel and data split. `intake` then
runs the checks on pixel values (`map_checks`, `orientation` and `channel_checks`), filters the maps
if they need it (`filtering`), and runs the checks on band powers (`mismatch`).
`numbered` checks the pixel values of simulated maps from sky.maps and noise.maps, and
`noise_content` tests whether the maps in sky.maps hold noise.
"""
