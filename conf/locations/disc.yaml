_target_: torchhawkes.DiscPrior
radius: null  # a number or a column
area: null    # or an area
unit: null    # of radius or area, if not the data's: m, acres, hectares, km2, ...
mask: null    # GeoJSON file of places where no event can lie
