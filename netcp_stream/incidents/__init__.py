"""`incident` alerts: what needs a person, told once.

`incidents` opens, joins and ends them, from the alarms of `routine` and from exceedances.
`occurrence` is what one has gathered, and ranks its suspects. `wording` makes its summary.
"""
