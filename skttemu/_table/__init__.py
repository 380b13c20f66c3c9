"""Reading a user's table: its columns, timelines, periods and dates."""
