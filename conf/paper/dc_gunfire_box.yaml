# @package locations
width: 0.1
