"""Single readings, as MQTT devices send them, made into channels of evenly spaced samples.

A message goes through `fields` (which values are measurements), `identity` (whose they are) and
`stamps` (when). `sampler` then gives each channel a `clock`, set by the `cadence` of its readings.
"""
