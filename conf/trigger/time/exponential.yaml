# @package trigger
time: exponential
