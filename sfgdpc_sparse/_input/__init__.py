"""From files and labelled arrays to fields: opening, joining, axes, periods and subsets."""
