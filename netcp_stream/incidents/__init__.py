"""`incident` alerts: what needs a person, told once.

`incidents` opens, joins and ends them, from the alarms of `routine` and from exceedances.
`occurrence` is what one has gathered, and ranks its suspects. `course` tells a fault that is back
from a new one. `wording` makes the summary.
"""
