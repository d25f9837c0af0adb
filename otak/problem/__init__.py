"""From an OpenTURNS event to components, limits and the standard space."""
