# @package _global_
times: null
