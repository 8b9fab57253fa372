"""Small CAR grids, as the tables of `sky.car`."""

BAND = {"resolution_arcmin": 540, "dec_deg": [-63, 23]}  # 10 x 40 pixels on Fejér rings
PATCH = {"resolution_arcmin": 360, "dec_deg": [-66, 0], "ra_deg": [300, 60], "rings": "cc"}
SPHERE = {"resolution_arcmin": 600, "rings": "cc"}
