"""Free tables: their cells, numbers, dates and headings."""
