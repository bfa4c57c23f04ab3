"""From statistics to a new model: the step that every trainer and every correction shares."""
