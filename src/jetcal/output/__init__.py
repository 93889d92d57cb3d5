"""Tables, plots, the report and exports, made from finished results."""
