defaults:
  - separable
  - override space: anisotropic
