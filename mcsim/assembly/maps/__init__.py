"""The one way in for users' maps, and the checks that every map must pass.

`given` reads maps, and `skies` sorts them by channel and split. `intake` then runs the checks:
those on pixels in `map_checks` and `channel_checks`, and those on band powers in `mismatch`.
`numbered` runs the checks on pixels for the maps of sky.maps and noise.maps.
"""
