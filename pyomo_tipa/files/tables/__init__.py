"""Tables from CSV files and workbooks, and the quantities in them that vary in time."""
