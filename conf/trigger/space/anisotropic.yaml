# @package trigger
space: anisotropic
dim: 2  # how many coordinates the locations have
aspect_2: null
shear_2_1: null
