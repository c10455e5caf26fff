defaults:
  - separable
  - override time: omori
