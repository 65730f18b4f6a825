"""What a researcher knows of the groups: known ones, likely ones, links and traits."""
