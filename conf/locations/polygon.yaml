_target_: torchhawkes.PolygonPrior
regions: null  # GeoJSON file of polygons
column: null   # column that names each event's region
key: null      # property of the file that holds those names; null finds it
mask: null     # GeoJSON file of places where no event can lie
