# @package locations
radius: radius
