"""The tools that build the manual as a site, run its examples and draw its pictures."""
