"""REDCap's API: pushing each list to a project, and pulling its completed reviews."""
