"""Reads the maps that users give to mcsim, and checks them for mistakes such as a wrong unit.

`given` reads maps, and `skies` sorts them by channel and split. `intake` then runs the checks:
those on pixels in `map_checks` and `channel_checks`, and those on band powers in `mismatch`.
`numbered` runs the checks on pixels for the maps of sky.maps and noise.maps.
"""
