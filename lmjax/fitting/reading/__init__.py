"""Reading a call's arrays, labelled arrays, tables or lists as plain arrays with the points last.

This is the first step of a fit. Labels and units are settled here, and nowhere later.
"""
