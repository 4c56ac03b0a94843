"""Where the dates, the rows and the names are in a grid."""
