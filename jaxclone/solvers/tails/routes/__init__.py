"""The routes to a level that tilted clones would not find, such as through another phase."""
