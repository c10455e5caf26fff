defaults:
  - separable
  - override space: heavy_tailed
