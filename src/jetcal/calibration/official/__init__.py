"""The names and files in which CMS publishes corrections, which jetcal reads and writes."""
