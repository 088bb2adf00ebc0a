"""How large an earthquake is, and how hard it will shake each place.

`stations` keeps what each sensor has measured. `magnitude` reads a source's size from that, by the
published `relations`, and `forecast` turns it into peaks elsewhere. `earthquakes` follows events,
and strong motion that is no event yet, and `watch` is what the analysis calls. The tunable values
are in `tuning`.
"""
