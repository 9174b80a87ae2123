"""All that reads what earlier releases stored: a file for each stored form, which brings its data up to date."""
