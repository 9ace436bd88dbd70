"""From a table's rows to sales that can be trusted: parsing, the config's rules and the screen."""
