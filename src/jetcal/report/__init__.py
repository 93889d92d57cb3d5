"""What a finished study leaves in its directory: tables, plots and the report page."""
