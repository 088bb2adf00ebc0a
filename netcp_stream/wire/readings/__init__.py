"""Single readings, as MQTT devices send them, made into channels of evenly spaced samples.

`telemetry` takes a message through `fields` (which values are measurements, and whose) and `stamps`
(when). `sampler` then gives each channel a `clock`, set by the cadence of its readings.
"""
