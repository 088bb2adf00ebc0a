"""What is ordinary for each channel and for the network, and so how rare a change is.

`precedents` keeps the past values of one measure, and counts those that are as large as a new one.
`channel` has the measures of one channel, and `followers` knows which change nearly always comes
after which. `network` puts these together, and says when something is rare enough for a person.
`tuning` has the values that users do not set.
"""
