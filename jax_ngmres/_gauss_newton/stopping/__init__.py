"""When `least_squares` and `root` stop, and whether that is a success.

`evidence` measures a point, `patience` follows the progress, and `rule` decides from both. It may
ask for `probes`. A fit that has ended then goes to `review`.
"""
