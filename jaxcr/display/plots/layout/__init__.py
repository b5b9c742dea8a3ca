"""Places a plot's panels and text so that nothing overlaps or is cut off.

A plot talks to a `Sheet`, which chooses the figure's size, the font size and the number of columns.
Its `PanelGrid` puts the legends and panels within the `region` that the plot may fill. Each `Panel`
says what margins its text needs. Lengths are in points, unless a docstring says otherwise.
"""
