"""From a study to its reduced models: stored ones where they serve, new ones otherwise."""
