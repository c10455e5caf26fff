# @package trigger
space: gaussian
